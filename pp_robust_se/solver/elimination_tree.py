"""Paths up the elimination tree, which are all that a solve for a few rows of H has to visit.

The places of a row lie on one path, so its first place stands for them all.
"""

from ..arrays import Ints
from ..kernels import subkernel
from .pattern import Columns, Rows


@subkernel
def parent(columns: Columns, j: int) -> int:
    """For the root of an island it is the next place, so that any two paths meet."""
    return columns.place[columns.start[j] + 1]


@subkernel
def common_ancestor(
    rows: Rows, columns: Columns, chosen: Ints, top: int, seen: Ints, now: int
) -> int:
    """Of the chosen rows and `top`, unless that is −1. A place that is `seen` at ±`now` is known to
    lie below `top`, and those that are passed get −`now`."""
    for i in chosen:
        j = int(rows.place[rows.start[i]])
        top = j if top < 0 else top
        while j != top and abs(seen[j]) != now:
            if j < top:
                seen[j], j = -now, parent(columns, j)
            else:
                top = parent(columns, top)
    return top


@subkernel
def climb(columns: Columns, j: int, seen: Ints, now: int, path: Ints) -> int:
    """List and mark the places from j upward, up to one that is `seen` `now`. Returns how many."""
    length = 0
    while seen[j] != now:
        seen[j], path[length] = now, j
        length += 1
        if columns.start[j + 1] - columns.start[j] > 1:  # else it is a root
            j = parent(columns, j)
    return length
