"""Kernels that assemble, factorise and solve G = HᵀWH = L·Lᵀ in 2×2 blocks."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..kernels import kernel, subkernel
from .blocks import add, block, outer, pair, store, subtract
from .pattern import Columns, Crossing, Pattern, Terms, index_column


def diagonal(pattern: Pattern, blocks: Floats) -> Floats:
    """By state, of any matrix that is stored like L."""
    return blocks.take(pattern.diagonal)


@kernel
def accumulate(terms: Terms, h: Floats, weights: Floats, gain: Floats) -> None:
    """Add the lower triangle of HᵀWH to `gain`."""
    row, upper, lower, slot = terms
    for n in range(len(row)):
        if weights[row[n]] != 0.0:
            add(gain, slot[n], outer(pair(h, lower[n]), weights[row[n]] * pair(h, upper[n])))


@kernel
def factorise(
    columns: Columns,
    crossing: Crossing,
    order: Ints,
    pinned: Mask,
    smallest_pivot: Floats,
    slot: Ints,
    gain: Floats,
    lost: Mask,
) -> None:
    """Overwrite `gain` with L, but each diagonal block R with R⁻¹. Marks the states that have
    `lost` their pivot.

    A state that is pinned, or whose pivot is too small, is left out as if its column were not
    there. The factor then gives a generalised inverse that never moves that state.
    """
    column_start, place = columns
    start, owner, at = crossing
    for j in range(len(order)):
        index_column(columns, j, slot)
        for t in range(start[j], start[j + 1]):
            link = block(gain, at[t]).T
            for b in range(at[t], column_start[owner[t] + 1]):
                subtract(gain, slot[place[b]], block(gain, b) @ link)

        top, state, r00, r11 = column_start[j], 2 * order[j], 0.0, 0.0
        if not pinned[state]:
            lost[state] = not gain[top, 0] > smallest_pivot[state]
            r00 = 0.0 if lost[state] else 1.0 / np.sqrt(gain[top, 0])
        coupling = gain[top, 2] * r00
        if not pinned[state + 1]:
            pivot = gain[top, 3] - coupling * coupling
            lost[state + 1] = not pivot > smallest_pivot[state + 1]
            r11 = 0.0 if lost[state + 1] else 1.0 / np.sqrt(pivot)
        gain[top, 0] = r00
        gain[top, 1] = 0.0
        gain[top, 2] = -coupling * r00 * r11
        gain[top, 3] = r11
        for a in range(top + 1, column_start[j + 1]):
            store(gain, a, block(gain, a) @ block(gain, top).T)


@kernel
def solve(columns: Columns, order: Ints, factor: Floats, b: Floats, x: Floats, out: Floats) -> None:
    """G⁻¹b. `x` is room for it by place. If b is empty, `x` is taken to hold L⁻¹b already."""
    for j in range(len(b) // 2):
        store(x, j, pair(b, order[j]))
    for j in range(len(b) // 2):
        eliminate(columns, factor, j, x)
    for j in range(len(order) - 1, -1, -1):
        substitute(columns, factor, j, x)
        store(out, order[j], pair(x, j))


@subkernel
def eliminate(columns: Columns, factor: Floats, j: int, x: Floats) -> None:
    """Column j of the forward pass, x ← L⁻¹x."""
    solved = block(factor, columns.start[j]) @ pair(x, j)
    store(x, j, solved)
    for a in range(columns.start[j] + 1, columns.start[j + 1]):
        subtract(x, columns.place[a], block(factor, a) @ solved)


@subkernel
def substitute(columns: Columns, factor: Floats, j: int, x: Floats) -> None:
    """Column j of the backward pass, x ← L⁻ᵀx."""
    solved = pair(x, j)
    for a in range(columns.start[j] + 1, columns.start[j + 1]):
        solved -= pair(x, columns.place[a]) @ block(factor, a)
    store(x, j, solved @ block(factor, columns.start[j]))
