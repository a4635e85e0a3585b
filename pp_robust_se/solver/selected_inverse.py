"""The entries of Z = G⁻¹ on the pattern of L: all that variances and leverages need."""

from ..arrays import Floats, Ints, kernel
from .blocks import block, pair, store, subtract
from .cholesky import index_column
from .pattern import Columns, Crossing, Rows


@kernel
def invert(columns: Columns, crossing: Crossing, factor: Floats, slot: Ints, z: Floats) -> None:
    """Takahashi's recurrence, from Z·L = L⁻ᵀ. It runs from the last column to the first, and each
    column hands its terms to the earlier ones that cross it."""
    column_start, place = columns
    start, owner, at = crossing
    for j in range(len(slot) - 1, -1, -1):
        top = column_start[j]
        root = block(factor, top)
        own = root.T
        for a in range(top + 1, column_start[j + 1]):
            store(z, a, block(z, a) @ root)
            own -= block(z, a).T @ block(factor, a)
        own = own @ root
        store(z, top, 0.5 * (own + own.T))

        index_column(columns, j, slot)
        for t in range(start[j], start[j + 1]):
            own = block(factor, at[t])
            mirrored = block(z, top) @ own
            for b in range(at[t] + 1, column_start[owner[t] + 1]):
                known = block(z, slot[place[b]])
                subtract(z, b, known @ own)
                mirrored += known.T @ block(factor, b)
            subtract(z, at[t], mirrored)


@kernel
def quadratic_forms(
    rows: Rows, crossing: Crossing, columns: Columns, h: Floats, z: Floats, slot: Ints, q: Floats
) -> None:
    """hᵢᵀZhᵢ for every row of H."""
    row_start, place, entry = rows
    start, owner, at = crossing
    for j in range(len(slot)):
        index_column(columns, j, slot)
        for t in range(start[j], start[j + 1]):
            own = pair(h, entry[at[t]])
            half = 0.5 * (own @ block(z, slot[j]))
            for b in range(at[t] + 1, row_start[owner[t] + 1]):
                half += pair(h, entry[b]) @ block(z, slot[place[b]])
            q[owner[t]] += 2.0 * (half @ own)
