"""The usual errors of a meter, and which of them a bad reading fits."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..model.metered_network import MeteredNetwork
from ..model.quantities import Kind, is_flow
from ..solver.residuals import Fit

CAUSES = (
    "gross error",
    "reversed sign",
    "factor 1000 too large (kW, kvar or A?)",
    "factor 1000 too small",
    "kV given for pu",
    "bus power includes the shunt",
    "bus power leaves out the shunt",
    "dead meter reading 0",
    "wrong ratio",
    "swapped bays",
    "stale substation",
    "frozen value",
    "wrong phase",
    "wrong clock",
    "forecast that is far off",
    "forecasts that are far off together",
)
GROSS, REVERSED, TOO_LARGE, TOO_SMALL, IN_KV, WITH_SHUNT, WITHOUT_SHUNT, DEAD = range(8)
WRONG_RATIO, SWAPPED, STALE, FROZEN, WRONG_PHASE, WRONG_CLOCK = range(8, 14)
FAR_FORECAST, FAR_FEEDER = range(14, len(CAUSES))
FITS_WITHIN = 3.5  # standard deviations; a true cause misses once in 2000


def causes(model: MeteredNetwork, fit: Fit) -> Ints:
    """An index into CAUSES for each bad row, and −1 for the others."""
    cause, rows = np.full(len(fit.rejected), -1), np.flatnonzero(fit.rejected)
    if not len(rows):
        return cause
    function, meters, unit = model.function, model.meters, fit.problem.std[rows]
    kind, node = function.kind[rows], function.terminal[rows]
    read, r = fit.problem.values[rows] / unit, fit.residual[rows]
    q = fit.gain.row_variances[rows]
    found = usual_causes(read, r, q)
    found[~is_flow(kind) & ((found == TOO_LARGE) | (found == TOO_SMALL))] = GROSS
    found[(kind == Kind.I) & (read > 0) & (found == REVERSED)] = GROSS  # a magnitude has no sign
    found[(found == GROSS) & (np.abs(read) < 1)] = DEAD

    def fits(corrected: Floats) -> Mask:
        return np.abs(corrected - (read - r)) < FITS_WITHIN * np.sqrt(1 + np.abs(q))

    found[(kind == Kind.V) & fits(read / function.network.base_kv[node])] = IN_KV
    shunt = meters.shunt[rows] * function.states.coordinates(fit.iterate.x)[node, 1] ** 2 / unit
    sign, other_way = (1, WITHOUT_SHUNT) if meters.with_shunts else (-1, WITH_SHUNT)
    # A bus with nothing but a shunt reads 0 without it, and its meter is not dead.
    found[(shunt != 0) & fits(read + sign * shunt)] = other_way
    cause[rows] = found
    return cause


def usual_causes(read: Floats, r: Floats, q: Floats) -> Ints:
    """Return the cause whose factor gives each rejected reading its true value, read − r.

    All are in standard deviations, and q is the variance of that true value.
    """
    true, within = read - r, FITS_WITHIN * np.sqrt(1 + np.abs(q))
    is_clear = true**2 >= 4 * np.abs(q)  # a factor shows only on a value that is clearly not zero
    fits = {
        DEAD: read == 0,
        REVERSED: np.abs(true + read) < within,
        TOO_LARGE: is_clear
        & (np.abs(true - read / 1000) < within)
        & (np.abs(read) > 200 * np.abs(true)),
        TOO_SMALL: is_clear & (np.abs(true - read * 1000) < within),
    }
    return np.select([*fits.values()], [*fits], GROSS)
