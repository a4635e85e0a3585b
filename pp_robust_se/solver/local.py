"""Single entries of P = H·G⁻¹·Hᵀ, at a cost that does not grow with the size of G.

Column i of P is H·(G⁻¹hᵢ). The forward pass for one sparse row follows a single path of the
elimination tree, and only as far as the rows that are asked for join it. There the selected inverse
takes over, and the backward pass is made for those rows alone.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..kernels import subkernel
from .blocks import pair, store, zero_pair
from .by_reference import by_reference
from .cholesky import eliminate, substitute
from .elimination_tree import climb, common_ancestor
from .gain import Gain
from .pattern import Columns, Rows
from .selected_inverse import times_inverse


@by_reference
class LocalSolver(NamedTuple):
    rows: Rows
    columns: Columns
    h: Floats
    factor: Floats
    inverse: Floats
    y: Floats  # L⁻¹hᵢ by place; zero between solves
    x: Floats  # G⁻¹hᵢ by place, valid where `solved` holds the present clock
    solved: Ints
    path: Ints
    state: Ints  # the clock, i, and the top of the path that is solved; −1 if none is


def local_solver(gain: Gain) -> LocalSolver:
    pattern, blocks = gain.pattern, len(gain.pattern.order)
    given = pattern.rows, pattern.columns, gain.jacobian.values, gain.factor, gain.inverse
    room = *np.zeros((2, 2 * blocks)), np.zeros(blocks, np.int64), np.empty_like(pattern.order)
    return LocalSolver._make([*given, *room, np.zeros(3, np.int64)])


@subkernel
def select_column(solver: LocalSolver, i: int) -> int:
    """Returns a number that no other selection has."""
    state = solver.state
    state[0], state[1], state[2] = state[0] + 1, i, -1
    return state[0]


@subkernel
def read_entries(solver: LocalSolver, chosen: Ints, out: Floats) -> None:
    """Write P[j, i] = hⱼᵀx to `out`, for the chosen rows j of the selected column i."""
    rows, columns, factor, x = solver.rows, solver.columns, solver.factor, solver.x
    solved, path, state = solver.solved, solver.path, solver.state
    top = max(state[2], rows.place[rows.start[state[1]]])
    top = common_ancestor(rows, columns, chosen, top, solved, state[0])
    if top != state[2]:
        _solve_path(solver, top)
    for k in range(len(chosen)):
        length = climb(columns, int(rows.place[rows.start[chosen[k]]]), solved, state[0], path)
        for step in range(length - 1, -1, -1):
            store(x, path[step], zero_pair())
            substitute(columns, factor, path[step], x)
        out[k] = row_times(rows, solver.h, chosen[k], x)


@subkernel
def row_times(rows: Rows, h: Floats, i: int, x: Floats) -> float:
    """hᵢᵀx, for an x by place."""
    total = 0.0
    for e in range(rows.start[i], rows.start[i + 1]):
        total += pair(h, rows.entry[e]) @ pair(x, rows.place[e])
    return total


@subkernel
def _solve_path(solver: LocalSolver, top: int) -> None:
    """Begin x anew: from row i up to `top`, and on the places of that column."""
    rows, columns, factor, y, x = solver.rows, solver.columns, solver.factor, solver.y, solver.x
    solved, path, state = solver.solved, solver.path, solver.state
    state[0], state[2], first = state[0] + 1, top, rows.start[state[1]]
    solved[top], above = state[0], columns.place[columns.start[top] : columns.start[top + 1]]
    length = climb(columns, int(rows.place[first]), solved, state[0], path)
    for e in range(first, rows.start[state[1] + 1]):
        store(y, rows.place[e], pair(solver.h, rows.entry[e]))
    for step in range(length):
        eliminate(columns, factor, path[step], y)
    times_inverse(columns, solver.inverse, above, y, x)
    for j in above:
        store(y, j, zero_pair())
    for step in range(length - 1, -1, -1):
        store(x, path[step], pair(y, path[step]))
        store(y, path[step], zero_pair())
        substitute(columns, factor, path[step], x)
