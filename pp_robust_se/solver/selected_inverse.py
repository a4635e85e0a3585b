"""The entries of Z = G⁻¹ on the pattern of L: all that variances and leverages need."""

from ..arrays import Floats, Ints
from ..kernels import kernel, subkernel
from .blocks import add, block, pair, store, subtract, zero_pair
from .cholesky import eliminate
from .elimination_tree import parent
from .pattern import Columns, Crossing, Rows, Terms, index_column


@kernel
def invert(columns: Columns, crossing: Crossing, factor: Floats, slot: Ints, z: Floats) -> None:
    """Takahashi's recurrence, from Z·L = L⁻ᵀ. It runs from the last column to the first, and each
    column hands its terms to the earlier ones that cross it."""
    column_start, place = columns
    start, owner, at = crossing
    for j in range(len(slot) - 1, -1, -1):
        top = column_start[j]
        root = block(factor, top)
        diagonal = root.T
        for a in range(top + 1, column_start[j + 1]):
            store(z, a, block(z, a) @ root)
            # In Python, `-=` would change `root`.
            diagonal = diagonal - block(z, a).T @ block(factor, a)
        diagonal = diagonal @ root
        store(z, top, 0.5 * (diagonal + diagonal.T))

        index_column(columns, j, slot)
        for t in range(start[j], start[j + 1]):
            link = block(factor, at[t])
            mirrored = block(z, top) @ link
            for b in range(at[t] + 1, column_start[owner[t] + 1]):
                known = block(z, slot[place[b]])
                subtract(z, b, known @ link)
                mirrored += known.T @ block(factor, b)
            subtract(z, at[t], mirrored)


@kernel
def quadratic_forms(terms: Terms, h: Floats, z: Floats, q: Floats, largest: Floats) -> None:
    """qᵢ = hᵢᵀZhᵢ and its largest term, for every row of H. A term off the diagonal also stands
    for its mirror."""
    (row, upper, lower, slot), total, last = terms, 0.0, -1
    for n in range(len(row)):
        term = pair(h, lower[n]) @ block(z, slot[n]) @ pair(h, upper[n])
        total = (total if row[n] == last else 0.0) + (2.0 - (upper[n] == lower[n])) * term
        q[row[n]], largest[row[n]], last = total, max(largest[row[n]], term), row[n]


@kernel
def stiff_forms(
    chosen: Ints, rows: Rows, columns: Columns, h: Floats, factor: Floats, y: Floats, q: Floats
) -> None:
    """qᵢ = |L⁻¹hᵢ|², for rows whose terms in hᵢᵀZhᵢ cancel. Each takes a pass to the root."""
    for i in chosen:
        for e in range(rows.start[i], rows.start[i + 1]):
            store(y, rows.place[e], pair(h, rows.entry[e]))
        j, total = rows.place[rows.start[i]], 0.0
        while True:
            eliminate(columns, factor, j, y)
            total += pair(y, j) @ pair(y, j)
            store(y, j, zero_pair())
            if columns.start[j + 1] - columns.start[j] == 1:
                break
            j = parent(columns, j)
        q[i] = total


@subkernel
def times_inverse(columns: Columns, z: Floats, places: Ints, y: Floats, x: Floats) -> None:
    """x = Z·y, on ascending places that lie in one column of L. Z is known between all of those.

    Once a forward pass has come to that column, this stands for the rest of it and the way back.
    """
    for j in places:
        store(x, j, zero_pair())
    for n in range(len(places)):
        b, solved = columns.start[places[n]], pair(y, places[n])
        total = block(z, b) @ solved
        for later in places[n + 1 :]:
            while columns.place[b] != later:
                b += 1
            add(x, later, block(z, b) @ solved)
            total += pair(y, later) @ block(z, b)
        add(x, places[n], total)
