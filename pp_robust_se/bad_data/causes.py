"""The usual errors of a meter, and which of them a bad reading fits."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..kernels import kernel, subkernel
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
    "forecast that is far off",
    "forecasts that are far off together",
)
GROSS, REVERSED, TOO_LARGE, TOO_SMALL, IN_KV, WITH_SHUNT, WITHOUT_SHUNT, DEAD = range(8)
WRONG_RATIO, SWAPPED, STALE, FROZEN, WRONG_PHASE, FAR_FORECAST, FAR_FEEDER = range(8, len(CAUSES))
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
    """`usual_cause` of each row."""
    found = np.empty(len(read), np.int64)
    _usual_causes(read, r, q, found)
    return found


@kernel
def _usual_causes(read: Floats, r: Floats, q: Floats, found: Ints) -> None:
    for k in range(len(read)):
        found[k] = usual_cause(read[k], r[k], q[k], 0.0)


@subkernel
def usual_cause(read: float, r: float, q: float, slack: float) -> int:
    """The factor on a rejected reading that gives t = read − r, to within a few √(1 + q).

    All are in standard deviations. `slack` allows for that share of r or t besides.
    """
    true = read - r
    within = FITS_WITHIN * np.sqrt(1 + abs(q)) + slack * min(abs(r), abs(true))
    if read == 0:
        return DEAD
    if abs(true + read) < within:
        return REVERSED
    if true * true < 4 * abs(q):  # a factor shows only on a value that is clearly not zero
        return GROSS
    if abs(true - read / 1000) < within and abs(read) > 200 * abs(true):
        return TOO_LARGE
    return TOO_SMALL if abs(true - read * 1000) < within else GROSS
