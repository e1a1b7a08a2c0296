"""Gymnasium and PettingZoo environments on the emulator. They need the extra `rl`.

Importing this registers `mecnet/Offloading-v0` and `mecnet/Pricing-v0`.
"""

try:
    import gymnasium
    import pettingzoo  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"mecnet.envs needs {error.name}; install mecnet with its extra, as in pip install '.[rl]'",
        name=error.name,
    ) from None

from mecnet.envs.agents import as_controller, as_policy, evaluate
from mecnet.envs.offloading import Offloading
from mecnet.envs.parallel import parallel_env
from mecnet.envs.pricing import Pricing

__all__ = ["Offloading", "Pricing", "as_controller", "as_policy", "evaluate", "parallel_env"]

gymnasium.register("mecnet/Offloading-v0", "mecnet.envs:Offloading")
gymnasium.register("mecnet/Pricing-v0", "mecnet.envs:Pricing")
