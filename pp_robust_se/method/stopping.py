"""When the loop may stop, although its last pass has found something slightly better."""

import numpy as np

from ..arrays import Floats, Ints
from ..search.search import Found
from ..solver.sparse import Entries
from .fitting import ModeFit

WELL_CHECKED = 0.1  # a redundancy; with less, a small residual may hide behind another error
_SLIGHT_GAIN = 6.0  # of the objective; the ranking of several starts can do without so much


def changes_nothing(fit: ModeFit, found: Found) -> bool:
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
    is_taken_back = (
        is_free[0] & (modes == sites.sound)[moved] & (fit.redundancy[rows] > WELL_CHECKED)
    )
    return bool(np.where(is_above, is_free[0] & is_free[1], is_taken_back).all())


def can_wait(fit: ModeFit, found: Found) -> bool:
    """Return whether what was found is only close calls, which the next snapshot may settle.

    A reading that is still to be flagged cannot wait.
    """
    catalogue, (moved, gains) = fit.catalogue, _gains(fit, found)
    rows, was_sound = catalogue.row_of_site[moved], (fit.modes == catalogue.sites.sound)[moved]
    is_reading = rows >= 0
    needs_flag = was_sound & is_reading & (fit.normalised[rows] > catalogue.context.threshold)
    is_slight = gains < np.where(is_reading, 2 * _SLIGHT_GAIN, _SLIGHT_GAIN)
    return fit.iterate.converged and not needs_flag.any() and bool(is_slight.all())


def _gains(fit: ModeFit, found: Found) -> tuple[Ints, Floats]:
    """Return the sites that a pass has moved, and the gain of the best rival that moves each."""
    gains, moved = np.zeros(len(fit.modes)), np.flatnonzero(found.modes != fit.modes)
    rival, mode, _ = Entries.of(found.rivals.modes)
    is_better = found.rivals.rise[rival] < 0
    sites = fit.catalogue.sites.site_of(mode[is_better])
    np.maximum.at(gains, sites, -found.rivals.rise[rival[is_better]])
    return moved, gains[moved]
