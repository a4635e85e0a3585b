"""Single entries of P = H·G⁻¹·Hᵀ, at a cost that does not grow with the size of G.

Column i of P is H·(G⁻¹hᵢ). The forward pass for one sparse row touches a single path of the
elimination tree, and the backward pass is made only for the blocks that are asked for.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, subkernel
from .cholesky import eliminate, substitute
from .gain import Gain
from .pattern import Pattern


class LocalSolver(NamedTuple):
    pattern: Pattern
    h: Floats
    factor: Floats
    x: Floats  # G⁻¹hᵢ by place, valid where `solved` holds the present `clock`
    solved: Ints
    path: Ints
    clock: Ints


def local_solver(gain: Gain) -> LocalSolver:
    blocks = len(gain.pattern.order)
    solved, path = np.zeros((2, blocks), np.int64)
    x, clock = np.zeros((blocks, 2)), np.zeros(1, np.int64)
    return LocalSolver(gain.pattern, gain.jacobian.values, gain.factor, x, solved, path, clock)


@subkernel
def select_column(solver: LocalSolver, i: int) -> None:
    """Begin x = G⁻¹hᵢ: the forward pass, and the backward pass along the same path."""
    pattern, factor, x, path = solver.pattern, solver.factor, solver.x, solver.path
    column_start, below = pattern.column_start, pattern.below
    solver.clock[0] += 1
    length = _climb(solver, pattern.place[pattern.row_start[i]])
    for e in range(pattern.row_start[i], pattern.row_start[i + 1]):
        x[pattern.place[e], 0] = solver.h[pattern.by_place[e], 0]
        x[pattern.place[e], 1] = solver.h[pattern.by_place[e], 1]
    for step in range(length):
        eliminate(column_start, below, factor, path[step], x)
    for step in range(length - 1, -1, -1):
        substitute(column_start, below, factor, path[step], x)


@subkernel
def read_entries(solver: LocalSolver, rows: Ints, out: Floats) -> None:
    """Write P[j, i] = hⱼᵀx to `out`, for these rows j of the selected column i."""
    pattern, h, x, factor, path = solver.pattern, solver.h, solver.x, solver.factor, solver.path
    row_start, by_place, place = pattern.row_start, pattern.by_place, pattern.place
    column_start, below, solved = pattern.column_start, pattern.below, solver.solved
    for k in range(len(rows)):
        first, last = row_start[rows[k]], row_start[rows[k] + 1]
        if solved[place[first]] != solver.clock[0]:  # the row's other blocks are its ancestors
            for step in range(_climb(solver, place[first]) - 1, -1, -1):
                substitute(column_start, below, factor, path[step], x)
        total = 0.0
        for e in range(first, last):
            total += h[by_place[e], 0] * x[place[e], 0] + h[by_place[e], 1] * x[place[e], 1]
        out[k] = total


@subkernel
def _climb(solver: LocalSolver, j: int) -> int:
    """Clear and list the places from j up the tree, as far as they are unsolved."""
    column_start, below = solver.pattern.column_start, solver.pattern.below
    solved, path, x, now = solver.solved, solver.path, solver.x, solver.clock[0]
    length = 0
    while solved[j] != now:
        solved[j], path[length] = now, j
        x[j, 0] = x[j, 1] = 0.0
        length += 1
        if column_start[j + 1] - column_start[j] > 1:
            j = below[column_start[j] + 1]
    return length
