"""The protection level: how far a voltage can be off if any one reading is wrong, by any amount.

If at most one kept reading is bad, the estimate without reading i is sound for some i. With
K = G⁻¹Hᵀ and P = I − HK, it lies Kⱼᵢ·rᵢ/Pᵢᵢ from ours, with the variance σⱼ² + Kⱼᵢ²/Pᵢᵢ.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..adapter.grid import read_grid, require_net
from ..adapter.internals import Net
from ..adapter.origin import build_model
from ..adapter.start import start_voltages
from ..adapter.table import read_table
from ..arrays import Floats, Ints
from ..errors import WARNING_FILTERS, GridError
from ..findings import Status
from ..method.estimator import Estimator
from ..method.explanation import Explanation
from ..options import init_and_options
from ..solver.residuals import LEAST_VARIANCE
from ..solver.sparse import row_of

_DEVIATIONS = 3.3  # noise exceeds them once in 1000
_NEGLIGIBLE = 1e-3  # of a state's std; an unchecked reading that moves it less has no say in it


def protection_level(net: Net, **options: Any) -> pd.DataFrame:
    """Bound each voltage's error, whatever any one kept reading does. The net is not changed.

    It takes one solve for each state, so its time grows with the square of the grid.

    Args:
        net: A balanced net with readings.
        **options: Those of `estimate`.

    Returns:
        By bus, the bounds `vm_pu` and `va_degree`; `inf` where a reading that nothing checks has a
        say. `limited_by` is the row of `net.measurement` that sets the larger of the two, and so
        the one to double or protect.

    Example:
        bounds.protection_level(net).nlargest(5, "vm_pu")
    """
    init, chosen = init_and_options(options)
    with WARNING_FILTERS:
        require_net(net)
        readings, start = read_table(net, net.get("measurement")), start_voltages(net, init, init)
        model = build_model(read_grid(net), readings, chosen)
    estimate = Estimator(model, chosen, start).estimate(readings.value)
    if estimate.status is not Status.SUCCESS or estimate.spread is None:
        raise GridError(f"The net has no estimate to bound. {estimate.message}")
    best = estimate.best
    bounds, rows = map(best.model.on_buses, _by_node(best))
    bounds = np.maximum(bounds, _DEVIATIONS * estimate.spread.voltages)  # that covers the rivals
    row = np.nan_to_num(rows[np.arange(len(rows)), np.nan_to_num(bounds).argmax(axis=1)], nan=-1)
    labels = np.array([*readings.index[best.model.source], None], object)[row.astype(int)]
    columns = {"vm_pu": bounds[:, 1], "va_degree": np.degrees(bounds[:, 0]), "limited_by": labels}
    return pd.DataFrame(columns, net.bus.index.copy())


def _by_node(best: Explanation) -> tuple[Floats, Ints]:
    """Return nodes × (angle, magnitude): the bound, and the row that sets it or −1."""
    fit, states = best.fit, best.model.function.states
    rows = np.flatnonzero(best.snapshot.readings & ~fit.rejected)
    checked = np.maximum(fit.variance[rows], LEAST_VARIANCE)
    error, is_unchecked = np.abs(fit.residual[rows]) / checked, checked <= LEAST_VARIANCE
    bounds, limits = np.zeros((states.nodes, 2)), np.full((states.nodes, 2), -1)
    for node, part in np.ndindex(bounds.shape if len(rows) else (0, 0)):
        form, (blocks, units) = np.zeros(len(best.x)), row_of(states.expansion, node)
        form[2 * blocks + part] = units
        column = fit.gain.solve(form)
        if (variance := form @ column) > 0:
            k = np.abs(fit.gain.jacobian @ column)[rows]
            k[is_unchecked & (k**2 < _NEGLIGIBLE**2 * variance)] = 0.0
            bound = k * error + _DEVIATIONS * np.sqrt(variance + k**2 / checked)
            worst = bound.argmax()
            is_open = is_unchecked[worst] and k[worst] > 0
            bounds[node, part] = np.inf if is_open else bound[worst]
            limits[node, part] = rows[worst]
    return bounds, limits
