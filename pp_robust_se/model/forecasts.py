"""Forecasts err together, so they share errors that are states of the model.

The forecasts of one table on one feeder share an error of P and one of Q. Those of one table in the
whole grid share two more: their level, which moves P and Q alike, and a further error of Q. Each
pair is a block of two states, with two rows that hold it near zero. A state of 1 moves each
forecast by a share of its own std_dev.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Mask
from ..priors import PRIORS
from .metered_network import MeteredNetwork, Role, Scope
from .quantities import Kind, is_power, is_voltage


def feeders_of(model: MeteredNetwork) -> Ints:
    """Return a label for each node, shared by those that hang together below a substation.

    Those of one substation that have neither a flow meter nor a voltmeter count as one, since
    nothing could tell which of them is off.
    """
    function, meters, network = model.function, model.meters, model.function.network
    stations = np.append(network.ends[model.equipment.transformers], network.references)
    at_station = np.isin(network.ends, stations)
    is_inside = ~at_station.any(axis=1)
    feeder = network.parts_joined_by(np.flatnonzero(is_inside))
    is_meter = model.is_reading & ~meters.is_pseudo
    flows = meters.target[is_meter & (meters.scope == Scope.BRANCH_END)] // network.width
    seen = np.append(network.ends[flows], function.terminal[is_meter & is_voltage(function.kind)])
    is_unseen = ~at_station & ~np.isin(feeder[network.ends], feeder[seen])
    return network.parts_joined_by(np.flatnonzero(is_inside | is_unseen.any(axis=1)))


def with_common_errors(model: MeteredNetwork, forecasts: Mask) -> MeteredNetwork:
    """Return the model in which these rows are forecasts. The new rows and blocks come last."""
    function, meters = model.function, model.meters
    model = replace(model, meters=replace(meters, is_pseudo=meters.is_pseudo | forecasts))
    rows = np.flatnonzero(forecasts & (meters.load_sign != 0) & is_power(function.kind))
    if not len(rows):
        return model
    tables = np.append(np.unique(model.elements[0], return_inverse=True)[1], -1)
    table = 1 + tables[np.where(meters.scope[rows] == Scope.ELEMENT, meters.target[rows], -1)]
    feeder = feeders_of(model)[function.terminal[rows]]

    # A Q row takes the real part of its coefficient on a block's second state, and the imaginary
    # part on the first. A forecast that is negative grows with the level too.
    common = PRIORS.common_error * model.std[rows] * meters.load_sign[rows]
    level = PRIORS.level_error * model.std[rows] * np.where(meters.given[rows] < 0, -1, 1)
    of_grid = np.where(function.reads[Kind.Q][rows], common + 1j * level, level)
    model = _with_shared_error(model, rows, feeder * (table.max() + 1) + table, common)
    # On a single feeder, the level would only repeat that feeder's own error.
    on_several = np.bincount(np.unique([table, feeder], axis=1)[0])[table] > 1
    if not on_several.any():
        return model
    return _with_shared_error(model, rows[on_several], table[on_several], of_grid[on_several])


def _with_shared_error(
    model: MeteredNetwork, rows: Ints, labels: Ints, shares: Complexes | Floats
) -> MeteredNetwork:
    """Return the model with a block for each label, on which its rows have these coefficients."""
    function = model.function
    _, first, group = np.unique(labels, return_index=True, return_inverse=True)
    count, (height, width) = len(first), function.coefficients.shape
    node = np.repeat(function.terminal[rows[first]], 2)

    entries, new = function.coefficients.tocoo(), np.arange(2 * count)
    data = np.concatenate([entries.data, -shares, np.ones(len(new))])
    row = np.concatenate([entries.row, rows, height + new])
    column = np.concatenate([entries.col, width + group, width + new // 2])
    coefficients = sp.csr_array((data, (row, column)), shape=(height + len(new), width + count))
    kind = np.append(function.kind, np.tile([Kind.P, Kind.Q], count))
    wider = function.extended(kind, node, coefficients, np.zeros(len(new), bool))
    meters = model.meters.with_rows_at(node, Role.COMMON, 1.0)
    return replace(
        model, function=wider, meters=meters, std=np.append(model.std, np.ones(len(new)))
    )
