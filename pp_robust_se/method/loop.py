"""The heart of the method: fit, learn and search in turn, until nothing changes."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..hypotheses.catalogue import Catalogue
from ..search.rivals import Rivals
from ..search.search import search
from ..search.sites import Sites
from .fitting import ModeFit, fit_under
from .learning import Learner
from .task import Task

_MOST_ROUNDS = 20
_MOST_FAILURES = 3  # fits in a row that do not converge; their tangents lead nowhere
_MOST_ENTRIES = 3  # of one mode; two tangents can disagree on a close call for ever


class Settled(NamedTuple):
    """The last fit, its `sites` at the rates that were learnt, and the rivals of its modes."""

    fit: ModeFit
    sites: Sites
    rivals: Rivals
    iterations: int  # of the longest fit


def settle(task: Task, catalogue: Catalogue, modes: Ints, x: Floats, learner: Learner) -> Settled:
    """Return the best explanation that the search reaches from these modes and this state."""
    fit, entries, iterations, failures = None, np.zeros(0, np.int64), 0, 0
    challenged = None
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        fit = fit_under(catalogue, modes, x, fit)
        while (context := learner.lesson_of(fit)) is not None:
            catalogue = catalogue.under(context)
            fit = fit_under(catalogue, modes, fit.x, fit)

        rates = catalogue.rates_given(modes, fit.redundancy)
        sites = catalogue.sites._replace(cost=catalogue.costs_given(modes, rates, fit.normalised))
        entries = np.pad(entries, (0, len(sites.cost) - len(entries)))
        failures = 0 if fit.iterate.converged else failures + 1
        is_last = rounds_left == 0 or failures == _MOST_FAILURES
        may_enter = (entries < _MOST_ENTRIES) & (not is_last)
        found = search(fit.equations, sites, catalogue.places, modes, may_enter, challenged)
        challenged = found.challenged
        settled = Settled(fit, sites, found.rivals, max(iterations, fit.iterate.iterations))

        grown = catalogue.grown(found.suspects) if fit.iterate.converged else catalogue
        has_moved = found.modes != modes
        if is_last or (not has_moved.any() and len(grown.sites.group) == len(modes)):
            break
        entries[found.modes[has_moved]] += 1
        is_refused = _refused(task, fit, found.modes, has_moved)
        entries[found.modes[is_refused]] = _MOST_ENTRIES
        modes = np.append(np.where(is_refused, modes, found.modes), grown.sites.sound[len(modes) :])
        catalogue, x, iterations = grown, fit.x, settled.iterations
    return settled


def _refused(task: Task, fit: ModeFit, modes: Ints, has_moved: Mask) -> Mask:
    """Return the sites that have just taken an error which the caller knows not to be there."""
    is_refused, catalogue = np.zeros(len(modes), bool), fit.catalogue
    for site in np.flatnonzero(has_moved & catalogue.has_name[modes]):
        with np.errstate(all="ignore"):  # only its place matters, and its size is not fitted yet
            error = catalogue.hypothesis(modes[site], fit.values)
        is_refused[site] = error is not None and not task.admits(error)
    return is_refused
