"""The factor of G = HᵀWH from plane rotations of √W·H, without forming G.

Forming G squares the condition number, and beside a stiff row the others then drown in rounding.
Rotations keep each row's own accuracy, at several times the work. Each column of L has a dense
triangle, its *front*, which takes in the rows that begin there and what its children leave.
"""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..kernels import allocating, subkernel
from .pattern import Pattern


@allocating
def factorise(
    pattern: Pattern, h: Floats, pinned: Mask, smallest_pivot: Floats, factor: Floats
) -> Mask:
    """As `cholesky.factorise`, from layers × entries × 2 of weighted rows on the same pattern."""
    (column_start, below), order = pattern.columns, pattern.order
    nothing = np.zeros((0, 0))
    fronts: list[Floats] = [nothing for _ in range(len(order))]
    lost, slot = np.zeros(len(pinned), np.bool_), np.zeros(len(order), np.int64)
    row = np.zeros(len(pinned))
    for j in range(len(order)):
        top, end = column_start[j], column_start[j + 1]
        front = _open_front(column_start, below, fronts, j, slot)
        _take_rows(pattern, h, j, slot, front, row)
        for c in range(2):
            state = 2 * order[j] + c
            lost[state] = not pinned[state] and not front[c, c] ** 2 > smallest_pivot[state]
            if pinned[state] or lost[state]:  # what its row says of the other states still counts
                for k in range(len(front)):
                    row[k], front[c, k] = front[c, k] if k > c else 0.0, 0.0
                _rotate_in(front, row, c)
        _store_column(front, factor[top:end])
        if end - top > 1:
            parent = _open_front(column_start, below, fronts, np.int64(below[top + 1]), slot)
            _hand_on(front, below[top:end], slot, parent, row)
        fronts[j] = nothing
    return lost


@allocating
def _open_front(
    column_start: Ints, below: Ints, fronts: list[Floats], j: int | np.int64, slot: Ints
) -> Floats:
    """The front of column j. `slot` is set to where each of its places lies in it."""
    top, end = np.int64(column_start[j]), np.int64(column_start[j + 1])
    for a in range(top, end):
        slot[below[a]] = 2 * (a - top)
    if not len(fronts[j]):
        fronts[j] = np.zeros((2 * (end - top), 2 * (end - top)))
    return fronts[j]


@subkernel
def _take_rows(pattern: Pattern, h: Floats, j: int, slot: Ints, front: Floats, row: Floats) -> None:
    """Those of H that begin at place j."""
    rows, crossing = pattern.rows, pattern.rows_at
    for t in range(crossing.start[j], crossing.start[j + 1]):
        first, last = rows.start[crossing.owner[t]], rows.start[crossing.owner[t] + 1]
        for layer in range(len(h) if crossing.at[t] == first else 0):
            for e in range(first, last):
                at, entry = slot[rows.place[e]], rows.entry[e]
                row[at], row[at + 1] = h[layer, entry, 0], h[layer, entry, 1]
            _rotate_in(front, row, 0)


@subkernel
def _hand_on(front: Floats, places: Ints, slot: Ints, parent: Floats, row: Floats) -> None:
    """All but the first two rows. A row without a diagonal is empty."""
    for c in range(2, len(front)):
        if front[c, c] != 0.0:
            for k in range(c, len(front)):
                row[slot[places[k // 2]] + k % 2] = front[c, k]
            _rotate_in(parent, row, slot[places[c // 2]])


@subkernel
def _rotate_in(front: Floats, row: Floats, first: int) -> None:
    """Add row·rowᵀ to frontᵀ·front, and leave `row` zero. It is so before `first`."""
    for c in range(first, len(front)):
        if abs(row[c]) > 1e-150:  # its square is not lost
            scale = 1 / np.sqrt(front[c, c] ** 2 + row[c] ** 2)
            cos, sin = front[c, c] * scale, row[c] * scale
            for k in range(np.uint64(c), np.uint64(len(front))):  # unsigned, it runs in vectors
                above = front[c, k]
                front[c, k], row[k] = cos * above + sin * row[k], cos * row[k] - sin * above
        row[c] = 0.0


@subkernel
def _store_column(front: Floats, column: Floats) -> None:
    """From the front's first two rows [Rᵀ B]: R⁻¹ for the diagonal, and Bᵀ below it."""
    r00 = 1.0 / front[0, 0] if front[0, 0] != 0.0 else 0.0
    r11 = 1.0 / front[1, 1] if front[1, 1] != 0.0 else 0.0
    r10 = -front[0, 1] * r00 * r11
    column[0, 0], column[0, 1], column[0, 2], column[0, 3] = r00, 0.0, r10, r11
    for k in range(2, len(front)):
        for c in range(2):
            column[k // 2, 2 * (k % 2) + c] = front[c, k]
