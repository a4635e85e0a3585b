"""Which of the trials to adopt, and what else explains the same readings nearly as well."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..settings import SETTINGS
from .explanation import Explanation
from .fault import Fault, Trial
from .interactions import Interactions, Relation, best_apart, either, sharing


@dataclass
class Choice:
    """Explanations of one thing, cheapest first. None stands for flags alone."""

    options: list[Trial | None]
    fallback: Trial | None = None  # the cheapest that leaves the model as it is
    beaten: list[Trial] = field(default_factory=list)  # tried too, but clearly dearer

    @property
    def is_unsure_of_model(self) -> bool:
        best = self.options[0]
        return len(self.options) > 1 and best is not None and best.fault.is_of_model


def choose(
    current: Explanation, trials: dict[int, Trial], around: Interactions
) -> dict[int, Choice]:
    """By nominee, best first: each trial worth adopting, and each leading near miss."""
    each = range(len(around.savings))
    cleared = [{*trials[k].cleared.tolist()} if k in trials else set[int]() for k in each]
    competing = either(around.competing, sharing(cleared))
    gains = _gains(current, trials, competing)

    choices = {}
    for k in best_apart(gains > -SETTINGS.ambiguous_within, gains, competing):
        hides = (
            gains[k] > -SETTINGS.device_margin and trials[k].fault.hidden_errors(current.fit).any()
        )
        if gains[k] > 0 or len(trials[k].cleared) or hides:  # else it would change nothing
            choices[k] = _choice(k, competing[k], trials, gains)
    return choices


def _gains(current: Explanation, trials: dict[int, Trial], competing: Relation) -> Floats:
    gains = np.full(len(competing), -np.inf)
    for k, trial in trials.items():
        gains[k] = trial.saving - trial.fault.price
    likely = best_apart(gains > 0, gains, competing)
    found = Counter(map(type, [*current.snapshot.faults, *(trials[k].fault for k in likely)]))
    for k, trial in trials.items():
        gains[k] += batch_rebate(trial.fault, found)
    return gains


def batch_rebate(fault: Fault, found: Counter[type[Fault]]) -> float:
    """Faults of the meters come in batches: n of one kind make another n times as likely."""
    return 0.0 if fault.is_of_model else 2 * fault.count * np.log(max(found[type(fault)], 1))


def _choice(best: int, rivals: set[int], trials: dict[int, Trial], gains: Floats) -> Choice:
    others = [k for k in sorted(rivals - {best}) if -np.inf < gains[k] <= gains[best]]
    ranked: list[tuple[float, Trial | None]] = [(0.0, None)]
    ranked += [(gains[k], trials[k]) for k in (best, *others)]
    ranked.sort(key=lambda option: -option[0])
    near = [trial for gain, trial in ranked if gain > ranked[0][0] - SETTINGS.ambiguous_within]
    fallback = next(t for _, t in ranked if t is None or not t.fault.is_of_model)
    return Choice(near, fallback, [trial for _, trial in ranked[len(near) :] if trial])
