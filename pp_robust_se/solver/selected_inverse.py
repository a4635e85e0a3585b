"""The entries of G⁻¹ on the pattern of L: all that variances and leverages need."""

from ..arrays import Floats, kernel
from .pattern import Pattern


@kernel
def invert(pattern: Pattern, factor: Floats, z: Floats) -> None:
    """Takahashi's recurrence Z = D⁻¹L⁻¹ + (I − Lᵀ)Z, from the last column to the first."""
    column_start, below = pattern.column_start, pattern.below
    for j in range(len(pattern.order) - 1, -1, -1):
        top, end = column_start[j], column_start[j + 1]
        for a in range(top + 1, end):
            a0, a1, a2, a3 = factor[a, 0], factor[a, 1], factor[a, 2], factor[a, 3]
            s0 = s1 = s2 = s3 = 0.0
            slot = column_start[below[a]]
            for b in range(a, end):
                while below[slot] != below[b]:
                    slot += 1
                z0, z1, z2, z3 = z[slot, 0], z[slot, 1], z[slot, 2], z[slot, 3]
                s0 += z0 * factor[b, 0] + z2 * factor[b, 2]
                s1 += z0 * factor[b, 1] + z2 * factor[b, 3]
                s2 += z1 * factor[b, 0] + z3 * factor[b, 2]
                s3 += z1 * factor[b, 1] + z3 * factor[b, 3]
                if b != a:  # a stored block also stands for its mirror image
                    z[b, 0] -= z0 * a0 + z1 * a2
                    z[b, 1] -= z0 * a1 + z1 * a3
                    z[b, 2] -= z2 * a0 + z3 * a2
                    z[b, 3] -= z2 * a1 + z3 * a3
            z[a, 0] -= s0
            z[a, 1] -= s1
            z[a, 2] -= s2
            z[a, 3] -= s3
        r00, r10, r11 = factor[top, 0], factor[top, 2], factor[top, 3]
        d0, d1, d3 = r00 * r00 + r10 * r10, r10 * r11, r11 * r11
        for a in range(top + 1, end):
            d0 -= factor[a, 0] * z[a, 0] + factor[a, 2] * z[a, 2]
            d1 -= factor[a, 0] * z[a, 1] + factor[a, 2] * z[a, 3]
            d3 -= factor[a, 1] * z[a, 1] + factor[a, 3] * z[a, 3]
        z[top, 0], z[top, 1], z[top, 2], z[top, 3] = d0, d1, d1, d3


@kernel
def quadratic_forms(pattern: Pattern, h: Floats, z: Floats, q: Floats) -> None:
    """hᵢᵀZhᵢ for every row of H."""
    row_start, by_place, place = pattern.row_start, pattern.by_place, pattern.place
    column_start, below = pattern.column_start, pattern.below
    for i in range(len(q)):
        for a in range(row_start[i], row_start[i + 1]):
            slot = column_start[place[a]]
            s0 = s1 = 0.0
            for b in range(a, row_start[i + 1]):
                while below[slot] != place[b]:
                    slot += 1
                count = 1.0 if b == a else 2.0
                g0, g1 = count * h[by_place[b], 0], count * h[by_place[b], 1]
                s0 += g0 * z[slot, 0] + g1 * z[slot, 2]
                s1 += g0 * z[slot, 1] + g1 * z[slot, 3]
            q[i] += s0 * h[by_place[a], 0] + s1 * h[by_place[a], 1]
