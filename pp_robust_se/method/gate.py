"""Which modes the search may adopt, so that the loop cannot go round in circles.

Each pass judges on a linearisation, and the next fit may show that it was wrong. So a mode that was
adopted too often is barred. A barred mode can still be a rival.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Ints, Mask
from ..hypotheses.catalogue import Catalogue
from ..hypotheses.hypothesis import Hypothesis
from .fitting import ModeFit

_MOST_ENTRIES = 3  # of one mode; two tangents can disagree on a close call for ever


class Gate:
    """Counts how often each mode was adopted. `admits` is False for an error known to be absent."""

    def __init__(self, admits: Callable[[Hypothesis], bool]) -> None:
        self._admits = admits
        self._entries: Ints = np.zeros(0, np.int8)
        self._last_moved: Ints = np.zeros(0, np.int64)  # the sites that the pass before has moved

    def open_modes(self, catalogue: Catalogue, held: Ints) -> Mask:
        """Return the modes that may be adopted. The `held` sites have to stay as they are."""
        sites = catalogue.sites
        self._entries = np.pad(self._entries, (0, len(sites.cost) - len(self._entries)))
        is_open = (self._entries < _MOST_ENTRIES) & ~catalogue.remodels
        for site in held:
            is_open[sites.mode[site] : sites.mode[site + 1]] = False
        return is_open

    def let_through(self, fit: ModeFit, adopted: Ints) -> Ints:
        """Return the `adopted` modes, less the errors that are known to be absent."""
        moved, has_name = np.flatnonzero(adopted != fit.modes), fit.catalogue.has_name
        self._entries[adopted[moved]] += 1

        # A named error that is given up right after its own fit was an illusion of the tangent.
        given_up = fit.modes[np.intersect1d(moved, self._last_moved)]
        self._entries[given_up[has_name[given_up]]] = _MOST_ENTRIES
        self._last_moved, modes = moved, adopted.copy()

        for site in moved[has_name[adopted[moved]]]:
            with np.errstate(all="ignore"):  # its size is not fitted yet; only its place matters
                error = fit.catalogue.hypothesis(adopted[site], fit.values)
            if error is not None and not self._admits(error):
                self._entries[adopted[site]], modes[site] = _MOST_ENTRIES, fit.modes[site]
        return modes
