"""The heart of the method: fit, learn and search in turn, until nothing changes."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..hypotheses.catalogue import Catalogue
from ..search.rivals import Rivals
from ..search.search import Challenged, search
from ..search.sites import Sites
from .ammeters import without_misleading_ammeters
from .fitting import ModeFit, fit_under
from .gate import Gate
from .learning import Learner
from .stopping import can_wait, changes_nothing
from .task import Task

_MOST_ROUNDS = 20
_MOST_FAILURES = 3  # fits in a row that do not converge; their tangents lead nowhere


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
    fit, gate = fit_under(catalogue, modes, x), Gate(task.admits)
    iterations = failures = 0
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        # Learn from the fit, for example the noise and the size of gross errors.
        while (context := learner.lesson_of(fit)) is not None:
            fit = fit_under(fit.catalogue.under(context), fit.modes, fit.x, fit)
        fit, held = without_misleading_ammeters(fit)
        catalogue, iterations = fit.catalogue, max(iterations, fit.iterate.iterations)
        failures = 0 if fit.iterate.converged else failures + 1
        task.effort.spend(int(np.count_nonzero(fit.modes != catalogue.sites.sound)))
        is_last = rounds_left == 0 or failures == _MOST_FAILURES or task.effort.is_spent

        # Search on its tangent. At a limit it adopts nothing, so that its rivals suit this fit.
        costs = catalogue.costs_given(fit.modes, fit.rates, fit.normalised)
        sites = catalogue.sites._replace(cost=costs)
        may_enter = gate.open_modes(catalogue, held) & (not is_last)
        found = search(fit.equations, sites, catalogue.places, fit.modes, may_enter, challenged)
        challenged, suspects = found.challenged, catalogue.branches_at(found.suspects)
        if is_last or (task.memory.is_crowded and can_wait(fit, found)):
            break

        # Offer more sites at the suspect branches, such as taps and splits. They begin as sound.
        blamed = catalogue.branches_blamed_by(found.modes)
        grown = catalogue.grown_at(suspects, blamed) if fit.iterate.converged else catalogue
        more = grown.sites.sound[len(fit.modes) :]
        if not len(more) and changes_nothing(fit, found):
            break

        # Fit anew under what was adopted.
        modes = np.append(gate.let_through(fit, found.modes), more)
        if grown is not catalogue:
            catalogue.drop_tables()  # on a large grid, they are a fifth of the memory in use
        fit = fit_under(grown, modes, fit.x, fit)

    remodels = found.rivals.modes @ catalogue.remodels > 0
    rivals, switchings = (found.rivals.take(np.flatnonzero(each)) for each in (~remodels, remodels))
    return Settled(fit, sites, rivals, iterations, switchings, suspects, found.challenged)
