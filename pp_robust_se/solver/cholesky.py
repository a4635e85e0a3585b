"""Kernels that assemble, factorise and solve G = HᵀWH = L·D·Lᵀ in 2×2 blocks.

A block is stored as four numbers, row by row. The blocks of one row of H, and those of one column
of L, form a clique of the pattern, so a single forward walk down a column finds each of them.
"""

import numpy as np

from ..arrays import Floats, Ints, Mask, kernel, subkernel
from .pattern import Pattern


@kernel
def accumulate(pattern: Pattern, h: Floats, weights: Floats, gain: Floats) -> None:
    """Add the lower triangle of HᵀWH to `gain`."""
    row_start, by_place, place = pattern.row_start, pattern.by_place, pattern.place
    column_start, below = pattern.column_start, pattern.below
    for i in range(len(weights)):
        if weights[i] == 0.0:
            continue
        for a in range(row_start[i], row_start[i + 1]):
            h0, h1 = weights[i] * h[by_place[a], 0], weights[i] * h[by_place[a], 1]
            slot = column_start[place[a]]
            for b in range(a, row_start[i + 1]):
                while below[slot] != place[b]:
                    slot += 1
                g0, g1 = h[by_place[b], 0], h[by_place[b], 1]
                gain[slot, 0] += g0 * h0
                gain[slot, 1] += g0 * h1
                gain[slot, 2] += g1 * h0
                gain[slot, 3] += g1 * h1


def diagonal(pattern: Pattern, blocks: Floats) -> Floats:
    """By state, of any matrix that is stored like L."""
    return blocks.take(pattern.diagonal)


@kernel
def factorise(
    pattern: Pattern, gain: Floats, pinned: Mask, smallest_pivot: Floats, lost: Mask
) -> None:
    """Overwrite `gain` with L, and each diagonal block D = R·Rᵀ with R⁻¹. Marks the states that
    have `lost` their pivot.

    A state that is pinned, or whose pivot is too small, is left out as if its column were not
    there. The factor then gives a generalised inverse that never moves that state.
    """
    column_start, below = pattern.column_start, pattern.below
    for j in range(len(pattern.order)):
        top, end, state = column_start[j], column_start[j + 1], 2 * pattern.order[j]
        # Working with R⁻¹, and never with D⁻¹, keeps the stability of scalar Cholesky.
        r00 = r11 = 0.0
        if not pinned[state]:
            lost[state] = not gain[top, 0] > smallest_pivot[state]
            r00 = 0.0 if lost[state] else 1.0 / np.sqrt(gain[top, 0])
        coupling = gain[top, 2] * r00
        if not pinned[state + 1]:
            pivot = gain[top, 3] - coupling * coupling
            lost[state + 1] = not pivot > smallest_pivot[state + 1]
            r11 = 0.0 if lost[state + 1] else 1.0 / np.sqrt(pivot)
        r10 = -coupling * r00 * r11

        for a in range(top + 1, end):
            gain[a, 0] *= r00
            gain[a, 2] *= r00
            gain[a, 1] = (gain[a, 1] - gain[a, 0] * coupling) * r11
            gain[a, 3] = (gain[a, 3] - gain[a, 2] * coupling) * r11
        for a in range(top + 1, end):
            a0, a1, a2, a3 = gain[a, 0], gain[a, 1], gain[a, 2], gain[a, 3]
            slot = column_start[below[a]]
            for b in range(a, end):
                while below[slot] != below[b]:
                    slot += 1
                b0, b1, b2, b3 = gain[b, 0], gain[b, 1], gain[b, 2], gain[b, 3]
                gain[slot, 0] -= b0 * a0 + b1 * a1
                gain[slot, 1] -= b0 * a2 + b1 * a3
                gain[slot, 2] -= b2 * a0 + b3 * a1
                gain[slot, 3] -= b2 * a2 + b3 * a3
            gain[a, 0], gain[a, 1] = a0 * r00 + a1 * r10, a1 * r11
            gain[a, 2], gain[a, 3] = a2 * r00 + a3 * r10, a3 * r11
        gain[top, 0], gain[top, 1], gain[top, 2], gain[top, 3] = r00, 0.0, r10, r11


@kernel
def solve(pattern: Pattern, factor: Floats, b: Floats, x: Floats, out: Floats) -> None:
    """G⁻¹b. `x` is room for it by place."""
    order, column_start, below = pattern.order, pattern.column_start, pattern.below
    for j in range(len(order)):
        x[j, 0], x[j, 1] = b[2 * order[j]], b[2 * order[j] + 1]
    for j in range(len(order)):
        eliminate(column_start, below, factor, j, x)
    for j in range(len(order) - 1, -1, -1):
        substitute(column_start, below, factor, j, x)
        out[2 * order[j]], out[2 * order[j] + 1] = x[j, 0], x[j, 1]


@subkernel
def eliminate(column_start: Ints, below: Ints, factor: Floats, j: int, x: Floats) -> None:
    """Column j of the forward pass, x ← D⁻¹L⁻¹x."""
    top, x0, x1 = column_start[j], x[j, 0], x[j, 1]
    for a in range(top + 1, column_start[j + 1]):
        x[below[a], 0] -= factor[a, 0] * x0 + factor[a, 1] * x1
        x[below[a], 1] -= factor[a, 2] * x0 + factor[a, 3] * x1
    r00, r10, r11 = factor[top, 0], factor[top, 2], factor[top, 3]
    y0, y1 = r00 * x0, r10 * x0 + r11 * x1
    x[j, 0], x[j, 1] = r00 * y0 + r10 * y1, r11 * y1


@subkernel
def substitute(column_start: Ints, below: Ints, factor: Floats, j: int, x: Floats) -> None:
    """Column j of the backward pass, x ← L⁻ᵀx."""
    x0, x1 = x[j, 0], x[j, 1]
    for a in range(column_start[j] + 1, column_start[j + 1]):
        x0 -= factor[a, 0] * x[below[a], 0] + factor[a, 2] * x[below[a], 1]
        x1 -= factor[a, 1] * x[below[a], 0] + factor[a, 3] * x[below[a], 1]
    x[j, 0], x[j, 1] = x0, x1
