"""Impedances that are all a little off: each element gets a state, the log of a factor on its
impedance, and a row that holds that state near zero."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .function import ImpedanceStates
from .metered_network import MeteredNetwork, Role
from .quantities import Kind


def with_tolerance(model: MeteredNetwork, tolerance: float) -> MeteredNetwork:
    """The new rows and blocks come last, so that all others keep their numbers."""
    function, equipment = model.function, model.equipment
    network, (rows, blocks) = function.network, function.coefficients.shape
    if not len(network.ends):
        return model
    table = np.unique(equipment.table.astype(str), return_inverse=True)[1]
    key = table * (equipment.element.max() + 1) + equipment.element
    _, first, of_branch = np.unique(key, return_index=True, return_inverse=True)
    count, node = len(first), network.ends[first, 0]

    seen, entries = model.incidence.by_end, function.coefficients.tocoo()
    block = blocks + of_branch[seen.row // network.width]
    row = np.concatenate([entries.row, seen.col, rows + np.arange(count)])
    column = np.concatenate([entries.col, block, blocks + np.arange(count)])
    data = np.concatenate([entries.data, np.zeros(len(block)), np.ones(count)])
    coefficients = sp.csr_array((data, (row, column)), shape=(rows + count, blocks + count))

    is_inner = ~network.is_in_grid[network.ends[first, -1]]  # a source or a load has no line data
    fixed = np.column_stack([is_inner, np.ones(count, bool)]).ravel()
    kind = np.append(function.kind, np.full(count, int(Kind.P)))
    wider = function.extended(kind, node, coefficients, fixed)
    model = replace(
        model,
        function=wider,
        meters=model.meters.with_rows_at(node, Role.IMPEDANCE, tolerance),
        std=np.append(model.std, np.full(count, tolerance)),
    )
    positions = model.incidence.entries(seen.col, block)
    to_entries = sp.csr_array(
        (seen.data, (positions, seen.row)), (wider.coefficients.nnz, seen.shape[0])
    )
    maps = (each.astype(complex) for each in (model.incidence.to_coefficients, to_entries))
    impedances = ImpedanceStates(blocks, of_branch, *maps)
    return replace(model, function=replace(wider, impedances=impedances))
