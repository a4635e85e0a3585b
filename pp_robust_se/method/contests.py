"""What the tests of candidates have shown: for each conflict, the explanations that compete."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..bad_data.snapshot import NONE
from ..hypotheses.hypothesis import Hypothesis
from ..model.metered_network import MeteredNetwork
from ..priors import PRIORS
from .explanation import Explanation


class Trial(NamedTuple):
    """One explanation of a conflict. Without a hypothesis, it is that by single bad readings.

    Attributes:
        saving: How far it lowers the objective, before its penalty.
        gain: The same after its penalty and any rebate.
        rejected, restored: The rows of net.measurement that it rejects anew, and takes back.
        explanation: Its own, if it was tested by a new estimate.
        x: The state, if it was tested by a refit of its own.
    """

    hypothesis: Hypothesis | None = None
    saving: float = 0.0
    gain: float = 0.0
    rejected: Ints = NONE
    restored: Ints = NONE
    explanation: Explanation | None = None
    x: Floats | None = None

    @property
    def key(self) -> tuple:
        return self.hypothesis.key if self.hypothesis else ()

    def apply(self, rejected: Mask, model: MeteredNetwork, undo: bool = False) -> None:
        """Change the rejected rows of this model as the trial has."""
        for readings, is_rejected in ((self.rejected, not undo), (self.restored, undo)):
            rows = model.row_of[readings]
            rejected[rows[rows >= 0]] = is_rejected


class Contest(NamedTuple):
    """The best explanation of one conflict, the rivals that come near it, and the clear losers."""

    winner: Trial
    rivals: list[Trial]
    beaten: list[Trial]

    @classmethod
    def among(cls, trials: Iterable[Trial]) -> "Contest":
        ranked = dict[Hashable, Trial]()  # two candidates may have been fitted to the same form
        for trial in sorted(trials, key=lambda trial: -trial.gain):
            ranked.setdefault(
                trial.hypothesis and (trial.hypothesis.key, trial.hypothesis.form), trial
            )
        winner, *others = ranked.values()
        rivals = [each for each in others if each.gain > winner.gain - PRIORS.ambiguous_within]
        return cls(winner, rivals, others[len(rivals) :])

    @property
    def options(self) -> list[Trial]:
        return [self.winner, *self.rivals]

    @property
    def named(self) -> "Contest":
        """The same without general rivals. Those come near wherever a name fits, and are not worth
        a word unless they win."""
        is_named = not (self.winner.hypothesis and self.winner.hypothesis.is_general)
        rivals = [
            t for t in self.rivals if not (is_named and t.hypothesis and t.hypothesis.is_general)
        ]
        return self._replace(rivals=rivals)

    @property
    def chances(self) -> Floats:
        """The posterior probability of each rival."""
        odds = np.exp([min(each.gain - self.winner.gain, 0.0) / 2 for each in self.rivals])
        return odds / (1 + odds.sum())

    def lost(self) -> "Contest":
        """Return the contest after its winner has failed in the whole grid's objective."""
        near = [each._replace(gain=0.0) for each in self.options if each.hypothesis]
        return Contest(
            Trial(), near if self.winner.gain < PRIORS.ambiguous_within else [], self.beaten
        )


Searched = tuple[Explanation, list[Contest]]
