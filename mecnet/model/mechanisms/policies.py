"""How a device chooses where to run a task whose program is on offer."""

from dataclasses import dataclass, replace
from typing import Self

from mecnet.model import rules
from mecnet.model.mechanisms.base import Assumption, Mechanism, Stage, unless
from mecnet.scenario.model import Scenario

DEFAULT_LEARNING_RATE = 0.1


@dataclass(frozen=True, eq=False)
class Decision(Mechanism):
    """The devices' policy: the rule that the engines follow, and what theory can expect of it."""

    key, stage = "game.policy", Stage.DECISION
    effect = "this policy's decisions are not independent"

    name: str
    rule: int
    """One of `mecnet.model.rules`. Each engine has its own code for each."""
    share: float | None = None
    """Of the tasks with a link, the share sent to a station that is their only place; None if θ decides."""
    independent: bool = True
    """Whether each task is decided by its own draws alone."""
    agrees: bool = False
    """Whether the devices of a round agree beforehand which of them offload."""
    learning_rate: float = DEFAULT_LEARNING_RATE

    @classmethod
    def of(cls, scenario: Scenario) -> "Decision":
        game = scenario.settings.game
        policy = POLICIES[game.policy]
        return policy if game.learning_rate is None else replace(policy, learning_rate=game.learning_rate)

    @classmethod
    def own(cls, name: str) -> Self:
        """Stands for a user's policy, which mecnet cannot see into."""
        return cls(name, rules.THRESHOLD, independent=False)

    @property
    def follows_plan(self) -> bool:
        """Whether it is the threshold policy, for which stations plan."""
        return self.rule == rules.THRESHOLD and self.independent

    @property
    def keeps(self) -> Assumption:
        formulas = Assumption.FORMULAS | Assumption.TIMELINE
        return unless(formulas, self.independent) & unless(Assumption.PLAN, self.follows_plan)

    def reason(self, assumption: Assumption) -> str:
        return "the plan is made for the threshold policy" if assumption is Assumption.PLAN else self.effect


POLICIES = {
    policy.name: policy
    for policy in (
        Decision("threshold", rules.THRESHOLD),
        Decision("always", rules.ALWAYS, share=1.0),
        Decision("never", rules.NEVER, share=0.0),
        Decision("random", rules.RANDOM, share=0.5),
        Decision("informed", rules.RANDOM, independent=False, agrees=True),
        Decision("learning", rules.LEARNING, independent=False),
        Decision("least-loaded", rules.LEAST_LOADED, share=1.0, independent=False),
        Decision("cloud", rules.CLOUD_ONLY, share=0.0, independent=False),
    )
}
