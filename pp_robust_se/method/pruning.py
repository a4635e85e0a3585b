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
    """Drop the changes to the model that a tangent finds not worth their penalty, if that helps."""
    snapshot, given, fit = best.snapshot, best.snapshot.as_read.model, best.fit
    changing = [each for each in best.hypotheses if each.is_model_error and not each.remodels]
    if not changing:
        return best
    changes, screen = [each.on(snapshot) for each in changing], Screen(snapshot, fit)
    undoing = [
        Change(
            branches=each.branches,
            admittance=given.function.network.admittance[each.branches],
            shunts=each.shunts,
            steps=given.shunts.step[each.shunts],
        )
        for each in changes
    ]
    losses = -screen.savings(screen.of_changes(undoing))
    for k, change in enumerate(changes):
        if len(rows := change.rows):
            to_zero = fit.residual[rows] ** 2 / np.abs(fit.gain.row_variances[rows])
            losses[k] = to_zero.sum() if change.frees else np.inf
    needless = {each for each, loss in zip(changing, losses, strict=True) if loss < each.penalty}
    if not needless:
        return best
    rest = [each for each in best.hypotheses if each not in needless]
    leaner = refit(best, rest, best.x, best.fit.rejected)
    trace(f"{len(needless)} hypotheses dropped", leaner)
    return min(best, leaner, key=objective)


def without_needless_models(best: Explanation, task: Task) -> Explanation:
    """Try to do without each change of the model that may have stood in for a later one, or that
    may only have led to the right one of several states."""
    models: list[Hypothesis] = [each for each in best.hypotheses if each.remodels and each.penalty]
    for model in models if objective(best) < np.inf else ():
        if model != models[-1] or not is_unambiguous(best.model, best.fit):
            rest = tuple(each for each in best.hypotheses if each != model)
            if leaner := task.instead_of(best, rest, from_present=True):
                trace(f"{model.kind} dropped", leaner)
                best = min(best, leaner, key=objective)
    return best
