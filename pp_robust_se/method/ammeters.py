"""Readings of currents that have to sit out the search, because their tangent would mislead it.

An ammeter fits a flow in any direction, and its tangent holds the flow in the present one. If that
direction is wrong, the ammeter sides with a wrong explanation, such as two reversed devices for one
split busbar. So such an ammeter sits out until the other readings have settled the direction.

The angle of a current has no tangent where that current is zero. If the magnitude beside it is bad,
nothing may keep the fit away from there, and the angle then sits out as well.
"""

import numpy as np

from ..arrays import Ints
from ..priors import PRIORS
from .fitting import ModeFit, fit_under

_WIDEST_ANGLE = 0.5  # radians between the two directions, up to which the tangent will do
_AGREEMENT = 0.25  # relative, between a current and its power; the voltage is taken as 1 pu


def without_misleading_currents(fit: ModeFit) -> tuple[ModeFit, Ints]:
    """Return the fit in which the misleading readings of currents sit out, and their sites.

    A reading sits out by being given a large error, so that it hardly counts in the fit.
    """
    if not fit.snapshot.model.function.has_currents:
        return fit, np.zeros(0, np.int64)
    catalogue, modes = fit.catalogue, fit.modes.copy()
    rows = np.append(_astray(fit), _angles_without_a_current(fit))
    sites = np.flatnonzero(np.isin(catalogue.row_of_site, rows))
    read = fit.snapshot.prior.value[catalogue.row_of_site[sites]]
    modes[sites] = catalogue.sites.likeliest_errors(sites, read)
    return fit_under(catalogue, modes, fit.x, fit) if (modes != fit.modes).any() else fit, sites


def _angles_without_a_current(fit: ModeFit) -> Ints:
    """Return the angles of currents that have a bad magnitude, and may well be zero.

    Such an angle begins to sit out when a fit does not converge, and then stays out.
    """
    table = fit.snapshot.devices.table[:, 2:4]
    i, angle = table[(table >= 0).all(axis=1)].T
    spread = np.sqrt(np.abs(fit.gain.row_variances[i])) * fit.problem.std[i]
    may_vanish = fit.doubted[i] & (fit.iterate.point.h[i] < PRIORS.remarkable * spread)
    return angle[may_vanish & (fit.doubted[angle] | (not fit.iterate.converged))]


def _astray(fit: ModeFit) -> Ints:
    """Return the ammeters that agree with their P and Q, while the fit points another way."""
    snapshot = fit.snapshot
    table = snapshot.devices.table[:, :3]
    p, q, i = table[(table >= 0).all(axis=1)].T
    read, fitted = fit.problem.values, fit.iterate.point.h  # the first is corrected for reversals
    power, current = read[p] + 1j * read[q], snapshot.problem.values[i]
    is_clear = current > 2 * PRIORS.remarkable * snapshot.problem.std[[p, q]].max(axis=0)
    agrees = np.abs(np.abs(power) - current) < _AGREEMENT * current
    points_away = np.abs(np.angle((fitted[p] + 1j * fitted[q]) * power.conj())) > _WIDEST_ANGLE
    return i[is_clear & agrees & points_away]
