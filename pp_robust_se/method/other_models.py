"""Errors that change the model as a whole. No tangent reaches them, so each is another start."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from ..bad_data.snapshot import Snapshot
from ..errors import EstimationError
from ..hypotheses.exactness import NotExact
from ..hypotheses.hypothesis import Candidate, Hypothesis
from ..hypotheses.open_points import moved_open_points
from ..hypotheses.screen import TANGENT_SLACK, Screen
from ..hypotheses.switches import Opened
from ..hypotheses.tolerance import Tolerance
from ..metering.uniqueness import is_unambiguous
from ..priors import PRIORS
from ..search.rivals import WINDOW
from ..solver.least_squares import weights_for
from ..solver.problem import Iterate
from ..solver.residuals import Fit
from ..solver.sparse import row_of
from .explanation import Explanation, remembered
from .novelty import is_familiar
from .objective import objective
from .searcher import Searcher
from .starts import explain
from .status import is_loose, is_suspicious
from .task import Task

_START_SLACK = 10.0  # the programme may fit a model worse by this, and the search find it better
_MOST_SWITCHINGS = 3  # rivals that get a conversion of the net in one round
_MOST_ROUNDS = 12  # each adopts one change of the model


def ranked_models(task: Task, first: Explanation) -> list[Explanation]:
    """Return the explanations on all models that were worth a try, with the best one first."""
    found, tried = [first], {frozenset(model_of(task, first))}
    for gone in (
        each for each in task.memory.model if each.key in {h.key for h in first.remodelling}
    ):
        # The switch may have been put right since, or the tolerance was only a passing error.
        kept = [each for each in found[0].remodelling if each.key != gone.key]
        tried.add(frozenset(kept))
        if (other := explain_instead(task, found[0], tuple(kept), found)) is not None:
            found = sorted([other, *found], key=objective)
    for _ in range(_MOST_ROUNDS if task.families.other_models and first.search else 0):
        best = found[0]
        screen = screen_as_read(best)
        if screen.doubts_model and is_familiar(best, task.memory):
            # The snapshot that first showed these errors has tried a tolerance on the ratios.
            screen = replace(screen, doubts_model=False)
        proposed = (each for propose in task.families.other_models for each in propose(screen))
        candidates = sorted(chain(proposed, _switchings(best)), key=lambda each: -each.saving)
        for hypothesis, saving in candidates:
            kept = [each for each in model_of(task, best) if each.key != hypothesis.key]
            may_win = saving * (1 + TANGENT_SLACK) > hypothesis.penalty - PRIORS.ambiguous_within
            if not may_win or not task.admits(hypothesis) or task.effort.is_spent:
                continue
            if (hypotheses := frozenset([*kept, hypothesis])) not in tried:
                tried.add(hypotheses)
                # The programme's loss leaves out exact readings, so it cannot tell if they are.
                rivals = () if isinstance(hypothesis, NotExact) else found
                other = explain_instead(task, best, (*kept, hypothesis), rivals)
                if other is not None and _is_evidence(other, best, hypothesis):
                    found.append(other)
        if len(found) > 1:
            found.sort(key=objective)
        if found[0] is best:
            break
    return found


def _switchings(best: Explanation) -> Iterator[Candidate]:
    """Yield the switchings among the rivals of a search that come close, the likeliest first.

    One that nothing checks is as likely as its prior says, and is not worth a conversion.
    """
    fit = best.settled.fit
    rivals = best.settled.switchings
    has_forecasts = best.snapshot.pseudo.any()
    explains = (np.diff(rivals.modes.indptr) > 1) | (rivals.misfit < -(PRIORS.remarkable**2))
    limit = min(
        rivals.rise[explains].min(initial=0.0) + WINDOW, WINDOW if has_forecasts else WINDOW / 2
    )
    close, tried = np.flatnonzero(explains & (rivals.rise < limit)), set[Hypothesis]()
    for k in close[np.argsort(rivals.rise[close], kind="stable")].tolist():
        modes = row_of(rivals.modes, k)[0]
        for mode in modes[fit.catalogue.remodels[modes]].tolist():
            switching = fit.catalogue.hypothesis(mode, fit.values)
            if switching is None or switching in tried or len(tried) == _MOST_SWITCHINGS:
                continue
            tried.add(switching)
            yield Candidate(switching, np.inf)
            if has_forecasts:
                step = fit.gain.fit(rivals.shifts[[k]].toarray()[0] @ fit.effects)[: len(fit.x)]
                moved = moved_open_points(switching, fit.snapshot.model, fit.x - step)
                yield from (Candidate(each, np.inf) for each in moved)


def explain_instead(
    task: Task,
    present: Explanation,
    hypotheses: tuple[Hypothesis, ...],
    rivals: Sequence[Explanation] = (),
) -> Explanation | None:
    """Return the explanation on the model of these hypotheses, if it is worth a search.

    If the model has `rivals`, the programme has to fit it about as well as the best of those.
    """
    searcher = searcher_under(task, hypotheses, present.snapshot, present.threshold)
    if searcher is None:
        return None
    if rivals and searcher.robust_loss > min(rivals, key=objective).at_start + _START_SLACK:
        return None
    return explain(searcher)


def searcher_under(
    task: Task, hypotheses: tuple[Hypothesis, ...], present: Snapshot, threshold: float
) -> Searcher | None:
    """Return the searcher on the model of these hypotheses, unless that hides part of the grid.

    An offset of the phasors against an unobservable slack hides all angles, as nothing fixes it.
    """
    try:
        snapshot = task.snapshot_under(hypotheses)
    except EstimationError:
        return None
    hidden = snapshot.observable.unobservable
    is_adrift = any(hidden[slack] for slack, _ in snapshot.model.turning)
    if is_adrift or hidden.sum() > present.observable.unobservable.sum():
        return None
    return Searcher(task, snapshot, hypotheses, threshold)


def model_of(task: Task, explanation: Explanation) -> list[Hypothesis]:
    """Return the hypotheses that made its model. A tolerance that it has learnt is learnt anew."""
    is_remembered = any(isinstance(each, Tolerance) for each in task.memory.model)
    return [
        each
        for each in explanation.remodelling
        if not isinstance(each, Tolerance) or each.is_given or is_remembered
    ]


@remembered
def screen_of(explanation: Explanation) -> Screen:
    """Return the linear test of further hypotheses, beside those that the explanation has."""
    return _screen(explanation, explanation)


@remembered
def screen_as_read(explanation: Explanation) -> Screen:
    """Return the linear test of hypotheses that might replace those that the search has found.

    It has the state of the explanation on the uncorrected snapshot. Whatever row does not fit there
    counts as a bad reading, so that a hypothesis gets credit for explaining it.
    """
    snapshot, fit = explanation.settled.fit.snapshot, explanation.fit
    if snapshot is explanation.snapshot or not np.isfinite(explanation.x).all():
        return screen_of(explanation)
    problem, point = snapshot.problem, snapshot.problem.linearise(fit.iterate.x)
    moved = np.abs(point.residual - fit.iterate.point.residual) > explanation.threshold
    rejected = problem.active & (fit.rejected | moved)
    gain = problem.gain(point, weights_for(problem, rejected))
    as_read = Fit(problem, Iterate(fit.iterate.x, point, 0, fit.iterate.converged), gain, rejected)
    return _screen(
        explanation, Explanation(explanation.options, (), snapshot, as_read, explanation.threshold)
    )


def _screen(explanation: Explanation, seen: Explanation) -> Screen:
    cost = explanation.settled.fit.catalogue.context.cost
    has_failed = objective(explanation) == np.inf
    is_odd = has_failed or is_suspicious(explanation)
    has_more = bool(explanation.error_at) or is_loose(explanation)
    doubts_model = has_more and not has_failed
    threshold = explanation.threshold
    return Screen(seen.snapshot, seen.fit, cost, threshold, has_failed, is_odd, doubts_model)


def _is_evidence(other: Explanation, present: Explanation, hypothesis: Hypothesis) -> bool:
    """Return whether the readings speak for the other explanation, if the present one has failed.

    To converge is no evidence. With several possible states, any model can do so by rejecting
    enough readings; and readings that nothing checks fit with either sign.
    """
    if objective(other) == np.inf or objective(present) < np.inf:
        # Grids seldom run in islands, and an island is free of whatever tied it to the rest.
        before, after = (each.model.function.network.areas.max() for each in (present, other))
        makes_island = after > before and isinstance(hypothesis, Opened)
        return objective(other) < (objective(present) - PRIORS.rare if makes_island else np.inf)
    fit, rows = other.fit, len(present.model.source)
    is_bent = fit.rejected.any() or other.snapshot.noise.max() > 1
    if is_bent and not is_unambiguous(other.model, other.fit):
        return False
    if present.snapshot.prior.impossible.sum() > 2 * other.snapshot.prior.impossible.sum():
        return True
    as_given, change = present.snapshot.as_read.problem.values[:rows], np.zeros(len(fit.rejected))
    change[:rows] = (as_given - fit.problem.values[:rows]) / fit.problem.std[:rows]
    if not change.any():  # it is not the values that it changes
        return True
    kept = fit.problem.active & ~fit.rejected
    left = fit.gain.unexplained(kept * (fit.residual + change))
    return bool(np.sum(left[kept] ** 2 - fit.residual[kept] ** 2) > hypothesis.penalty)
