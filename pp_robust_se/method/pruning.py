"""Hypotheses that are not needed after all: they stood in for one that was found later, or their
trial only led the fit out of a local minimum."""

import numpy as np

from ..bad_data.snapshot import Change
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.screen import Screen
from ..metering.uniqueness import is_unambiguous
from .explanation import Explanation
from .objective import objective, trace
from .refit import refit
from .task import Task


def without_needless(best: Explanation) -> Explanation:
    """Drop the changes to branches that a tangent finds not worth their penalty, if that helps."""
    snapshot = best.snapshot
    if not (changing := [each for each in best.hypotheses if len(each.on(snapshot).branches)]):
        return best
    screen, given = Screen(snapshot, best.evidence), snapshot.as_read.model.function.network
    branches = [each.on(snapshot).branches for each in changing]
    undoing = [Change(branches=each, admittance=given.admittance[each]) for each in branches]
    losses = -screen.savings(screen.of_changes(undoing))
    needless = {each for each, loss in zip(changing, losses, strict=True) if loss < each.penalty}
    if not needless:
        return best
    rest = [each for each in best.hypotheses if each not in needless]
    leaner = refit(best, rest, best.x, best.fit.rejected)
    trace(f"{len(needless)} hypotheses dropped", leaner)
    return min(best, leaner, key=objective)


def without_needless_models(best: Explanation, task: Task) -> Explanation:
    """Where several states may fit, try each other model's state as a start for the given one."""
    models: list[Hypothesis] = [each for each in best.hypotheses if each.remodels and each.penalty]
    for model in models if objective(best) < np.inf else ():
        if not is_unambiguous(best.model, best.fit):
            rest = tuple(each for each in best.hypotheses if each != model)
            if leaner := task.instead_of(best, rest, from_present=True):
                trace(f"{model.kind} dropped", leaner)
                best = min(best, leaner, key=objective)
    return best
