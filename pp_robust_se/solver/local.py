"""Single entries of P = H·G⁻¹·Hᵀ, at a cost that does not grow with the size of G.

Column i of P is H·(G⁻¹hᵢ). The forward pass for one sparse row touches a single path of the
elimination tree, and the backward pass is made only for the blocks that are asked for.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..kernels import subkernel
from .blocks import pair, store, zero_pair
from .cholesky import eliminate, substitute
from .gain import Gain
from .pattern import Columns, Rows


class LocalSolver(NamedTuple):
    rows: Rows
    columns: Columns
    h: Floats
    factor: Floats
    x: Floats  # G⁻¹hᵢ by place, valid where `solved` holds the present `clock`
    solved: Ints
    path: Ints
    clock: Ints


def local_solver(gain: Gain) -> LocalSolver:
    pattern, blocks = gain.pattern, len(gain.pattern.order)
    h, (solved, path) = gain.jacobian.values, np.zeros((2, blocks), np.int64)
    x, clock = np.zeros((blocks, 2)), np.zeros(1, np.int64)
    return LocalSolver(pattern.rows, pattern.columns, h, gain.factor, x, solved, path, clock)


@subkernel
def select_column(solver: LocalSolver, i: int) -> None:
    """Begin x = G⁻¹hᵢ: the forward pass, and the backward pass along the same path."""
    (row_start, place, entry), columns, h, factor, x, _, path, clock = solver
    clock[0] += 1
    length = _climb(solver, place[row_start[i]])
    for e in range(row_start[i], row_start[i + 1]):
        store(x, place[e], pair(h, entry[e]))
    for step in range(length):
        eliminate(columns, factor, path[step], x)
    for step in range(length - 1, -1, -1):
        substitute(columns, factor, path[step], x)


@subkernel
def read_entries(solver: LocalSolver, rows: Ints, out: Floats) -> None:
    """Write P[j, i] = hⱼᵀx to `out`, for these rows j of the selected column i."""
    (row_start, place, entry), columns, h, factor, x, solved, path, clock = solver
    for k in range(len(rows)):
        first, total = row_start[rows[k]], 0.0
        if solved[place[first]] != clock[0]:  # the row's other blocks are its ancestors
            for step in range(_climb(solver, place[first]) - 1, -1, -1):
                substitute(columns, factor, path[step], x)
        for e in range(first, row_start[rows[k] + 1]):
            total += pair(h, entry[e]) @ pair(x, place[e])
        out[k] = total


@subkernel
def _climb(solver: LocalSolver, j: int) -> int:
    """Clear and list the places from j up the tree, as far as they are unsolved."""
    (start, place), now, length = solver.columns, solver.clock[0], 0
    while solver.solved[j] != now:
        solver.solved[j], solver.path[length] = now, j
        store(solver.x, j, zero_pair())
        length += 1
        if start[j + 1] - start[j] > 1:
            j = place[start[j] + 1]
    return length
