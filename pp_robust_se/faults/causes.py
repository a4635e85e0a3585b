"""The usual faults, and which of them a bad reading fits."""

import numpy as np

from ..arrays import Floats, Ints
from ..model.accuracy import is_flow
from ..model.metered_network import MeteredNetwork
from ..model.rows import Kind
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
)
WITHOUT_SHUNT, DEAD = len(CAUSES) - 2, len(CAUSES) - 1
FITS_WITHIN = 3.5  # standard deviations


def causes(model: MeteredNetwork, fit: Fit) -> Ints:
    """An index into CAUSES for each bad row, and −1 for the others."""
    cause, rows = np.full(len(fit.rejected), -1), np.flatnonzero(fit.rejected)
    function, problem = model.function, fit.problem
    kind, node, std = function.kind[rows], function.terminal[rows], problem.std[rows]
    read = problem.values[rows]
    true = read - fit.residual[rows] * std
    noise = fit.noise_scale * std * np.sqrt(np.abs(fit.variance[rows]))
    # A factor shows only on a value that the other readings can tell from zero.
    is_clear = np.abs(true) > 2 * fit.noise_scale * std * np.sqrt(np.abs(fit.variance[rows] - 1))
    has_size = is_flow(kind) & is_clear
    shunt = model.meters.shunt[rows] * function.states.coordinates(fit.iterate.x)[node, 1] ** 2
    includes_shunts = model.meters.with_shunts

    def misfit(mended: Floats, possible: np.ndarray) -> Floats:
        return np.where(possible, np.abs(mended - true) / noise, np.inf)

    misfits = [
        np.full(len(rows), FITS_WITHIN),
        misfit(-read, kind != Kind.V),
        misfit(read / 1000, has_size & (np.abs(read) > 200 * np.abs(true))),
        misfit(read * 1000, has_size),
        misfit(read / function.network.base_kv[node], kind == Kind.V),
        misfit(read - shunt, (shunt != 0) & (not includes_shunts)),
        misfit(read + shunt, (shunt != 0) & includes_shunts),
        np.where(np.abs(read) < std, FITS_WITHIN - 0.1, np.inf),
    ]
    cause[rows] = np.where(read == 0, DEAD, np.argmin(misfits, axis=0))
    # A bus with nothing but a shunt reads 0 without it, and its meter is not dead.
    cause[rows] = np.where(misfits[WITHOUT_SHUNT] < FITS_WITHIN, WITHOUT_SHUNT, cause[rows])
    return cause
