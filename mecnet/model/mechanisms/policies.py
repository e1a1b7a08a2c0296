"""The offloading policies, by which a device chooses where to run a task whose program is on offer. Each is a
`Decision`, whose properties the theory and the engines read."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from mecnet.arrays import Floats
from mecnet.game.market import Plan
from mecnet.game.network.choices import Choices, Chooser, Ties, Weights
from mecnet.game.network.curves import NOWHERE
from mecnet.game.network.model import Network
from mecnet.model import rules
from mecnet.model.mechanisms.base import Assumption, Mechanism, Stage, unless, with_key
from mecnet.scenario.model import Scenario

if TYPE_CHECKING:
    from mecnet.model.setup import Setup

DEFAULT_LEARNING_RATE = 0.1


def _by_threshold(network: Network, cost: Floats, weights: Weights) -> Choices:
    return Ties(network, cost).choices(weights)


def _regardless(network: Network, shares: Floats) -> Choices:
    """Returns the choices of devices that send these shares of their tasks to each place, whatever their
    θ."""
    return Choices(shares, shares, network.curves.mean(network.curve) * shares.sum(axis=0), ranked=False)


def _cheapest(network: Network, cost: Floats, weights: Weights) -> Choices:
    return _regardless(network, Ties(network, cost).divide(weights)[0])


def _nowhere(network: Network, cost: Floats, weights: Weights) -> Choices:
    return _regardless(network, np.zeros(cost.shape))


def _evenly(network: Network, cost: Floats, weights: Weights) -> Choices:
    offered = cost < NOWHERE
    return _regardless(network, offered / (1 + offered.sum(axis=0)))


def _nearest_of_lowest(network: Network, cost: Floats, weights: Weights) -> Choices:
    first = np.arange(len(cost))[:, None] == cost.argmin(axis=0)
    return _regardless(network, 1.0 * (first & (cost < NOWHERE)))


def _to_cloud(network: Network, cost: Floats, weights: Weights) -> Choices:
    return _regardless(network, 1.0 * ((network.server == len(network.cpu) - 1) & (cost < NOWHERE)))


@dataclass(frozen=True, eq=False)
class Decision(Mechanism):
    """The devices' offloading policy: the rule that the engines run, and what the theory needs to predict
    it."""

    key, stage = "game.policy", Stage.DECISION
    effect = "this policy's decisions are not independent"
    off = "devices follow the threshold policy"

    name: str
    rule: int
    """The number from `mecnet.model.rules` that selects the engines' code for this policy."""
    choices: Chooser = _by_threshold
    """The function that predicts the share of tasks sent to each place. If `flows` is None, it is only a
    rough guide."""
    share: float | None = None
    """The share of tasks in coverage that are offloaded when their own station is the only place; None if θ
    decides."""
    independent: bool = True
    """Whether each decision depends only on that task's own random draws."""
    agrees: bool = False
    """Whether the devices of a round agree beforehand which of them offload."""
    follows_loads: bool = False
    """Whether the policy chooses by the stations' loads. `choices` must then be given loads in place of
    costs."""
    custom: bool = False
    """Whether the policy is a user's own code, whose decisions mecnet cannot predict."""
    learning_rate: float = DEFAULT_LEARNING_RATE

    @classmethod
    def of(cls, scenario: Scenario) -> "Decision":
        game = scenario.settings.game
        policy = POLICIES[game.policy]
        return policy if game.learning_rate is None else replace(policy, learning_rate=game.learning_rate)

    @classmethod
    def own(cls, name: str) -> Self:
        """Returns the mechanism that stands for a user's policy."""
        return cls(name, rules.THRESHOLD, independent=False, custom=True)

    @property
    def follows_plan(self) -> bool:
        """Whether this is the threshold policy, for which stations plan: a task offloads if its θ is at least
        δ + price."""
        return self.rule == rules.THRESHOLD and self.independent

    @property
    def offloads(self) -> bool:
        """Whether any task can leave its device."""
        return self.rule != rules.NEVER

    @property
    def blind(self) -> bool:
        """Whether this policy sends tasks away however slow their link is."""
        return self.share is not None and self.offloads

    @property
    def keeps_some(self) -> bool:
        """Whether this policy runs some tasks on their device no matter how slow the device is, as `never`
        and `random` do."""
        return self.share is not None and self.rule in (rules.NEVER, rules.RANDOM)

    @property
    def remembers(self) -> bool:
        """Whether a decision may depend on how the device's earlier tasks went."""
        return self.custom or self.rule == rules.LEARNING

    @property
    def flows(self) -> Chooser | None:
        """The function that predicts where tasks go, or None if that depends on more than the offers."""
        return self.choices if self.independent or self.rule == rules.CLOUD_ONLY else None

    def shares(self, plan: Plan) -> Floats:
        """Returns, for each program, the share of tasks in coverage that offload to a lone station under this
        plan."""
        return plan.offload if self.share is None else np.where(plan.cached, self.share, 0.0)

    @property
    def keeps(self) -> Assumption:
        formulas = Assumption.FORMULAS | Assumption.TIMELINE
        return unless(formulas, self.independent) & unless(Assumption.PLAN, self.follows_plan)

    def reason(self, assumption: Assumption) -> str:
        return "the plan is made for the threshold policy" if assumption is Assumption.PLAN else self.effect

    @property
    def stays(self) -> str | None:
        """Why this policy cannot be switched off, or None if it can be.

        Switching a policy off means going back to the threshold rule: offload if θ is at least δ + price.
        That is refused for a policy that ignores θ, which is a different rule altogether and not an addition
        to that one.
        """
        return None if self.share is None else "devices need some policy; 'mecnet compare' tries the others"

    def without(self, setup: "Setup") -> "Setup":
        """Returns the setup under the default policy, which offloads if θ is at least δ + price. A protocol's
        `task.choose()` then uses that policy too."""
        if setup.policy is not None:
            return replace(setup, policy=None)
        return setup if setup.model.advice.stays else with_key(setup, self.key, "threshold")


POLICIES = {
    policy.name: policy
    for policy in (
        Decision("threshold", rules.THRESHOLD),
        Decision("always", rules.ALWAYS, _cheapest, share=1.0),
        Decision("never", rules.NEVER, _nowhere, share=0.0),
        Decision("random", rules.RANDOM, _evenly, share=0.5),
        Decision("informed", rules.RANDOM, independent=False, agrees=True),
        Decision("learning", rules.LEARNING, independent=False),
        Decision("least-loaded", rules.LEAST_LOADED, _nearest_of_lowest, 1.0, False, follows_loads=True),
        Decision("cloud", rules.CLOUD_ONLY, _to_cloud, share=0.0, independent=False),
    )
}
