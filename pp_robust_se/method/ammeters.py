"""Ammeters that have to sit out the search, because their tangent would mislead it.

An ammeter fits a flow in any direction, and its tangent holds the flow in the present one. If that
direction is wrong, the ammeter sides with a wrong explanation, such as two reversed devices for one
split busbar. So such an ammeter sits out until the other readings have settled the direction.
"""

import numpy as np

from ..arrays import Ints
from ..priors import PRIORS
from .fitting import ModeFit, fit_under

_WIDEST_ANGLE = 0.5  # radians between the two directions, up to which the tangent will do
_AGREEMENT = 0.25  # relative, between a current and its power; the voltage is taken as 1 pu


def without_misleading_ammeters(fit: ModeFit) -> tuple[ModeFit, Ints]:
    """Return the fit in which the misleading ammeters sit out, and their sites.

    A reading sits out by being given a large error, so that it hardly counts in the fit.
    """
    if not fit.snapshot.model.function.has_currents:
        return fit, np.zeros(0, np.int64)
    catalogue, modes = fit.catalogue, fit.modes.copy()
    sites = np.flatnonzero(np.isin(catalogue.row_of_site, _astray(fit)))
    read = fit.snapshot.prior.value[catalogue.row_of_site[sites]]
    modes[sites] = catalogue.sites.likeliest_errors(sites, read)
    return fit_under(catalogue, modes, fit.x, fit) if (modes != fit.modes).any() else fit, sites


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
