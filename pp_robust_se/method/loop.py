"""The heart of the method: fit, learn and search in turn, until nothing changes."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..hypotheses.catalogue import Catalogue
from ..search.rivals import Rivals
from ..search.search import Challenged, Found, search
from ..search.sites import Sites
from .ammeters import misleading, sitting_out
from .fitting import ModeFit, fit_under
from .learning import Learner
from .task import Task

_MOST_ROUNDS = 20
_MOST_FAILURES = 3  # fits in a row that do not converge; their tangents lead nowhere
CHECKED = 0.1  # a redundancy; with less, a small residual may only hide behind another error
_SLIGHT_GAIN = 6.0  # of the objective; the ranking of several starts can do without so much
_MOST_ENTRIES = 3  # of one mode; two tangents can disagree on a close call for ever


class Settled(NamedTuple):
    """The last fit, its `sites` at the rates that were learnt, and the rivals of its modes.

    The rivals that need another model stand apart, as `switchings`. The `suspects` are the
    branches that deserved a closer look in the last round. A further start need not repeat what
    has been `challenged`.
    """

    fit: ModeFit
    sites: Sites
    rivals: Rivals
    iterations: int  # of the longest fit
    switchings: Rivals
    suspects: Ints
    challenged: Challenged


def settle(
    task: Task,
    catalogue: Catalogue,
    modes: Ints,
    x: Floats,
    learner: Learner,
    challenged: Challenged | None,
) -> Settled:
    """Return the best explanation that the search reaches from these modes and this state."""
    fit = fit_under(catalogue, modes, x)
    entries, iterations, failures = np.zeros(0, np.int64), 0, 0
    is_new, is_hasty = np.zeros(len(modes), bool), task.memory.is_crowded
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        while (context := learner.lesson_of(fit)) is not None:
            fit = fit_under(fit.catalogue.under(context), fit.modes, fit.x, fit)
        if len(held := misleading(fit)) and ((modes := sitting_out(fit, held)) != fit.modes).any():
            fit = fit_under(fit.catalogue, modes, fit.x, fit)
        catalogue, modes = fit.catalogue, fit.modes
        iterations = max(iterations, fit.iterate.iterations)
        failures = 0 if fit.iterate.converged else failures + 1
        task.effort.spend()
        is_last = rounds_left == 0 or failures == _MOST_FAILURES or task.effort.is_spent

        costs = catalogue.costs_given(modes, fit.rates, fit.normalised)
        sites = catalogue.sites._replace(cost=costs)
        entries = np.pad(entries, (0, len(sites.cost) - len(entries)))
        may_enter = (entries < _MOST_ENTRIES) & ~catalogue.remodels & (not is_last)
        for site in held:
            may_enter[sites.mode[site] : sites.mode[site + 1]] = False
        found = search(fit.equations, sites, catalogue.places, modes, may_enter, challenged)

        suspects, has_moved = catalogue.branches_at(found.suspects), found.modes != modes
        if is_hasty and fit.iterate.converged and _can_wait(fit, found):
            break
        grown = catalogue.grown_at(suspects) if fit.iterate.converged else catalogue
        is_settled = _changes_nothing(fit, found) and len(grown.sites.group) == len(modes)
        challenged = found.challenged
        if is_last or is_settled:
            break
        # An error that its own fit has not borne out was a mirage of the tangent.
        entries[modes[has_moved & is_new & catalogue.has_name[modes]]] = _MOST_ENTRIES
        is_refused = _refused(task, fit, found.modes, has_moved)
        entries[found.modes[has_moved]] += np.where(is_refused, _MOST_ENTRIES, 1)[has_moved]
        modes = np.append(np.where(is_refused, modes, found.modes), grown.sites.sound[len(modes) :])
        is_new = np.pad(has_moved, (0, len(modes) - len(has_moved)))
        if grown is not catalogue:
            catalogue.drop_tables()  # on a large grid, they are a fifth of the memory in use
        fit = fit_under(grown, modes, fit.x, fit)
    remodels = found.rivals.modes @ fit.catalogue.remodels > 0
    rivals, switchings = (found.rivals.take(np.flatnonzero(each)) for each in (~remodels, remodels))
    return Settled(fit, sites, rivals, iterations, switchings, suspects, found.challenged)


def _changes_nothing(fit: ModeFit, found: Found) -> bool:
    """Return whether what was found gains little, and would change no flag and no finding.

    It makes no difference which free error a flagged reading has, or whether a reading below the
    threshold keeps a slight one. Another round is not worth its time for that.
    """
    catalogue, modes, (moved, gains) = fit.catalogue, found.modes, _gains(fit, found)
    if gains.sum() > _SLIGHT_GAIN:
        return False
    if ((rows := catalogue.row_of_site[moved]) < 0).any() or fit.snapshot.pseudo[rows].any():
        return False
    sites, is_above = catalogue.sites, fit.normalised[rows] > catalogue.context.threshold
    is_free = [sites.variance[sites.at[each[moved]]] > 0 for each in (fit.modes, modes)]
    is_taken_back = is_free[0] & (modes == sites.sound)[moved] & (fit.redundancy[rows] > CHECKED)
    return bool(np.where(is_above, is_free[0] & is_free[1], is_taken_back).all())


def _can_wait(fit: ModeFit, found: Found) -> bool:
    """Return whether what was found is only close calls, which the next snapshot may settle."""
    moved, gains = _gains(fit, found)
    rows, was_sound = (
        fit.catalogue.row_of_site[moved],
        (fit.modes == fit.catalogue.sites.sound)[moved],
    )
    needs_flag = was_sound & (rows >= 0) & (fit.normalised[rows] > fit.catalogue.context.threshold)
    return not needs_flag.any() and bool((gains < np.where(rows < 0, 1, 2) * _SLIGHT_GAIN).all())


def _gains(fit: ModeFit, found: Found) -> tuple[Ints, Floats]:
    """Return the sites that a pass has moved, and what the best rival found at each would gain."""
    gains, moved = np.zeros(len(fit.modes)), np.flatnonzero(found.modes != fit.modes)
    np.maximum.at(gains, found.rivals.seed, -found.rivals.rise)
    return moved, gains[moved]


def _refused(task: Task, fit: ModeFit, modes: Ints, has_moved: Mask) -> Mask:
    """Return the sites that have just taken an error which the caller knows not to be there."""
    is_refused, catalogue = np.zeros(len(modes), bool), fit.catalogue
    for site in np.flatnonzero(has_moved & catalogue.has_name[modes]):
        with np.errstate(all="ignore"):  # only its place matters, and its size is not fitted yet
            error = catalogue.hypothesis(modes[site], fit.values)
        is_refused[site] = error is not None and not task.admits(error)
    return is_refused
