"""Ammeters whose current points another way than the P and Q beside them.

An ammeter fits a flow in any direction, and its tangent holds the flow in the present one. If that
direction is wrong, the ammeter sides with a wrong explanation, such as two reversed devices for one
split busbar. So such an ammeter sits out until the other readings have settled the direction.
"""

import numpy as np

from ..arrays import Ints
from ..priors import PRIORS
from .fitting import ModeFit

_WIDEST_ANGLE = 0.5  # radians between the two directions, up to which the tangent will do
_AGREEMENT = 0.25  # relative, between a current and its power; the voltage is taken as 1 pu


def astray(fit: ModeFit) -> Ints:
    """Return the sites of the ammeters that agree with their P and Q, while the fit points away."""
    snapshot, catalogue = fit.snapshot, fit.catalogue
    if not snapshot.model.function.has_currents:
        return np.zeros(0, np.int64)
    table = snapshot.devices.table[:, :3]
    p, q, i = table[(table >= 0).all(axis=1)].T
    read, fitted = fit.problem.values, fit.iterate.point.h  # the first is corrected for reversals
    power, current = read[p] + 1j * read[q], snapshot.problem.values[i]
    is_clear = current > 2 * PRIORS.remarkable * snapshot.problem.std[[p, q]].max(axis=0)
    agrees = np.abs(np.abs(power) - current) < _AGREEMENT * current
    points_away = np.abs(np.angle((fitted[p] + 1j * fitted[q]) * power.conj())) > _WIDEST_ANGLE
    return np.flatnonzero(np.isin(catalogue.row_of_site, i[is_clear & agrees & points_away]))


def sitting_out(fit: ModeFit, sites: Ints) -> Ints:
    """Return the modes of a fit, with an error of these ammeters that is as large as they read."""
    modes, rows = fit.modes.copy(), fit.catalogue.row_of_site[sites]
    modes[sites] = fit.catalogue.sites.likeliest_errors(sites, fit.snapshot.prior.value[rows])
    return modes
