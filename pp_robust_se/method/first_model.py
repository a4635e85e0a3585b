"""The model on which the first search runs.

Under a wrong convention, such as a sign, a unit or the reference of the angles, a large part of all
readings is bad. The same holds if noisy readings have a std_dev of zero. On a large grid, a search
among so many errors would spend all its effort before `other_models` could correct the model. The
paper's programme is much quicker than a search. So it is run on each corrected model, and a clear
winner is searched first. If none is clear, the search begins on the given model.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from ..hypotheses import conventions, exactness, references, units
from ..hypotheses.hypothesis import Candidate
from ..hypotheses.offers import Context
from ..hypotheses.screen import Screen
from ..solver import least_squares
from ..solver.residuals import Fit
from .explanation import Explanation
from .objective import objective
from .other_models import searcher_under
from .searcher import Searcher, robust_loss
from .starts import explain, fits_well, is_unique

_CLEAR_LEAD = 500.0  # in the programme's loss; that is about forty gross errors


def first_explanation(given: Searcher) -> Explanation:
    """Return the explanation on the given model, unless another one is clearly better."""
    if conventions.propose not in given.task.families.other_models:
        return explain(given)
    given = _with_credible_exactness(given)
    other = _under_clear_conventions(given)
    found = explain(other)
    if other is given or is_unique(found):
        return found
    # The convention may only have made up for a poor start, so the given model has its turn too.
    as_given = explain(given)
    return found if objective(as_given) == np.inf and fits_well(found) else as_given


def _with_credible_exactness(given: Searcher) -> Searcher:
    """Return the searcher that keeps the most readings exact and still fits the others."""
    if given.is_warm or not (given.snapshot.problem.exact & given.snapshot.model.is_reading).any():
        return given
    candidates = exactness.propose(_screen_of_programme(given))
    *stricter, loosest = [given, *_under_each(candidates, given)]
    is_off = np.abs(loosest.rough.point.residual) > given.threshold
    for each in stricter:
        # The programme meets exact rows too roughly to judge them, so least squares does that.
        problem, rejected = each.snapshot.problem, is_off & each.snapshot.readings
        fit = least_squares.fit(problem, loosest.rough.x, rejected, *given.options.limits)
        if robust_loss(fit.residual[problem.active]) < 2 * loosest.robust_loss + _CLEAR_LEAD:
            return each
    return loosest


def _under_clear_conventions(given: Searcher) -> Searcher:
    """Return the searcher on the model that the programme fits far best, or else the given one.

    Several conventions may be wrong, so it takes one after another.
    """
    present, sound_loss = given, np.count_nonzero(given.snapshot.readings)  # about 1 for each
    while present.robust_loss > sound_loss + _CLEAR_LEAD:
        screen = _screen_of_programme(present)
        candidates = [
            *units.propose(screen),
            *conventions.propose(screen),
            *references.propose(screen),
        ]
        searchers = [present, *_under_each(candidates, present)]
        best, *rest = sorted(searchers, key=lambda each: each.robust_loss)
        is_ahead = all(best.robust_loss + _CLEAR_LEAD < each.robust_loss for each in rest)
        # A programme that has not converged can gain a lead by chance, but not half of its loss.
        if best is present or not is_ahead or best.robust_loss > given.robust_loss / 2:
            break
        present = best
    return present


def _under_each(candidates: Iterable[Candidate], present: Searcher) -> Iterator[Searcher]:
    """Yield a searcher for each candidate, on the present model with that hypothesis added."""
    task, threshold = present.task, present.threshold
    for hypothesis in (each.hypothesis for each in candidates if task.admits(each.hypothesis)):
        kept = (each for each in present.hypotheses if each.key != hypothesis.key)
        if searcher := searcher_under(task, (*kept, hypothesis), present.snapshot, threshold):
            yield searcher


def _screen_of_programme(searcher: Searcher) -> Screen:
    """Return the linear test at the programme's state, with the readings that are off left out."""
    snapshot, rough, threshold = searcher.snapshot, searcher.rough, searcher.threshold
    rejected = snapshot.readings & (np.abs(rough.point.residual) > threshold)
    gain = snapshot.problem.gain(rough.point, least_squares.weights_for(snapshot.problem, rejected))
    fit, cost = Fit(snapshot.problem, rough, gain, rejected), Context(snapshot, threshold).cost
    return Screen(snapshot, fit, cost, threshold, is_suspicious=True)
