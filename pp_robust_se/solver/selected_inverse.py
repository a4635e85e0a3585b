"""The entries of Z = G⁻¹ on the pattern of L: all that variances and leverages need."""

from ..arrays import Floats, Ints
from ..kernels import kernel, subkernel
from .blocks import add, block, pair, store, subtract, zero_pair
from .pattern import Columns, Crossing, Terms, index_column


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
            own = own - block(z, a).T @ block(factor, a)  # in Python, `-=` would change `root`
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
def quadratic_forms(terms: Terms, h: Floats, z: Floats, q: Floats) -> None:
    """qᵢ = hᵢᵀZhᵢ, for every row of H. A term off the diagonal also stands for its mirror."""
    (row, upper, lower, slot), total, last = terms, 0.0, -1
    for n in range(len(row)):
        term = pair(h, lower[n]) @ block(z, slot[n]) @ pair(h, upper[n])
        total = (total if row[n] == last else 0.0) + (2.0 - (upper[n] == lower[n])) * term
        q[row[n]], last = total, row[n]


@subkernel
def times_inverse(columns: Columns, z: Floats, places: Ints, y: Floats, x: Floats) -> None:
    """x = Z·y, on ascending places that lie in one column of L. Z is known between all of those.

    Once a forward pass has come to that column, this stands for the rest of it and the way back.
    """
    for j in places:
        store(x, j, zero_pair())
    for n in range(len(places)):
        b, own = columns.start[places[n]], pair(y, places[n])
        total = block(z, b) @ own
        for later in places[n + 1 :]:
            while columns.place[b] != later:
                b += 1
            add(x, later, block(z, b) @ own)
            total += pair(y, later) @ block(z, b)
        add(x, places[n], total)
