"""The variance aᵀ·G⁻¹·a of many linear forms of the state, such as the flows."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..kernels import kernel
from .blocks import block, pair, store, zero_pair
from .forward_pass import new_pass
from .gain import Gain
from .normal_equations import INVERSE_CANCELLATION, left_of
from .pattern import Columns, Rows
from .sparse import kernel_layout, rows_of

_LARGE = 1e3  # times a usual variance; rounding is judged beside it


def variances_of(gain: Gain, forms: sp.csr_array, usual: Floats) -> Floats:
    """Return the variance of each row of a matrix on the states. `usual` is about its size.

    As a rule the selected inverse has all the entries that a row needs. For any other row, it is
    the part of a that a fit would take up, were each state a row of H.
    """
    pattern, found = gain.pattern, np.empty(forms.shape[0])
    place = np.argsort(pattern.order)
    room = np.zeros(len(gain.lost)), np.empty(len(place), np.int64)
    _on_pattern(kernel_layout(forms), place, pattern.columns, gain.inverse, usual, *room, found)
    if len(rest := np.flatnonzero(np.isnan(found))):
        states = np.arange(len(gain.lost) + 1)
        parts = zip((states, place.repeat(2), states[:-1]), pattern.rows, strict=True)
        rows = Rows._make(part.astype(like.dtype) for part, like in parts)
        work = new_pass(gain, rows_of(forms, rest))
        work = work._replace(rows=rows, h=np.tile(np.eye(2), (len(place), 1)))
        whole = _LARGE * usual[rest, None, None]
        found[rest] = (whole - left_of(whole, work, gain.inverse)).ravel()
    return found.clip(0.0)


@kernel
def _on_pattern(
    forms: tuple[Ints, Ints, Floats],
    place_of: Ints,
    columns: Columns,
    z: Floats,
    usual: Floats,
    a: Floats,
    places: Ints,
    out: Floats,
) -> None:
    """Write NaN for a row that needs an entry off the pattern, or that loses too many digits."""
    start, state, entry = forms
    for k in range(len(out)):
        count = 0
        for e in range(start[k], start[k + 1]):  # `a` by place, and its places in ascending order
            j, n = place_of[state[e] >> 1], count
            a[2 * j + (state[e] & 1)] += entry[e]
            while n > 0 and places[n - 1] > j:
                n -= 1
            if n == 0 or places[n - 1] != j:
                for later in range(count, n, -1):
                    places[later] = places[later - 1]
                places[n], count = j, count + 1
        total = terms = 0.0
        for n in range(count):
            j = places[n]
            b, last, form = int(columns.start[j]), int(columns.start[j + 1]) - 1, pair(a, j)
            terms += form @ block(z, b) @ form
            for later in places[n + 1 : count]:
                while b < last and columns.place[b] < later:
                    b += 1
                total += 2 * (pair(a, later) @ block(z, b) @ form)
                total += 0.0 if columns.place[b] == later else np.nan
            store(a, j, zero_pair())
        total += terms
        out[k] = total if terms <= INVERSE_CANCELLATION * (total + usual[k]) else np.nan
