"""Entries of b and N from the sparse factor of the gain matrix G = HᵀWH = L·Lᵀ.

With Y = L⁻¹HᵀWA, N is AᵀWA − YᵀY. A column of A has few entries, so its column of Y is zero but
on a few paths up the elimination tree. No entry of N takes a solve on the whole model.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..kernels import subkernel
from ..solver.blocks import add, pair, store, zero_pair
from ..solver.by_reference import by_reference
from ..solver.cholesky import eliminate, substitute
from ..solver.elimination_tree import climb
from ..solver.gain import Gain
from ..solver.normal_equations import normal_equations
from ..solver.pattern import Columns, Rows
from ..solver.probes import noise_pulls, sampled_equations
from ..solver.residuals import LEAST_VARIANCE
from ..solver.sparse import kernel_layout, rows_of
from .moves import Block, subtract_multiple

_ROUNDING = 1e-13  # the share of AᵀWA that rounding may leave in N; 100 times the usual
_LOUD = 3.5  # the normalised residual, by the sampled N, from which a column gets the exact one
SAMPLING_MARGIN = 0.4  # the true N is under this share of its sampled value once in 100


@by_reference
class Equations(NamedTuple):
    """The linear model under the present modes, and room to work on it.

    Attributes:
        start, row, entry: Column c of A has the entries `start[c]:start[c + 1]`.
        b: For each column.
        diagonal: Of N. It `is_exact` for a column with one entry. For most other columns it
            is a sampled value less a margin, and only serves to rule candidates out.
        shift: For each column, what the moves so far have subtracted from r, in units of it.
        shifted, forward: A·shift, and Y·shift.
        has_moved: Its one entry says whether there is any shift.
    """

    rows: Rows
    columns: Columns
    h: Floats
    factor: Floats
    weights: Floats
    start: Ints
    row: Ints
    entry: Floats
    b: Floats
    diagonal: Floats
    is_exact: Mask
    shift: Floats
    shifted: Floats
    forward: Floats
    has_moved: Mask
    # All that follows is room. The arrays of floats by row and by place are zero between uses.
    # Here a place is a block of the factor, as in `solver.pattern`, and not one of the `Places`.
    by_row: Floats
    by_place: Floats
    solution: Floats
    response: Floats
    clock: Ints
    row_seen: Ints
    seen: Ints
    slot: Ints
    path: Ints
    stack: Ints


def equations_of(gain: Gain, residual: Floats, effects: sp.csr_array) -> Equations:
    """Return the equations of a fit with this residual. Each row of `effects` is a column of A."""
    pattern, weights, (start, row, entry) = gain.pattern, gain.weights, kernel_layout(effects)
    b, diagonal = sampled_equations(effects, weights * residual, noise_pulls(gain))
    diagonal *= SAMPLING_MARGIN

    single = np.flatnonzero(np.diff(start) == 1)
    own_row, size = row[start[single]], entry[start[single]]
    left = (1 - weights * gain.row_variances)[own_row]
    is_exact = np.zeros(len(b), bool)
    is_exact[single] = gain.tested[own_row] & (left > LEAST_VARIANCE)
    exact = size**2 * weights[own_row] * left
    diagonal[single] = np.where(is_exact[single], exact, diagonal[single])

    if len(loud := np.flatnonzero(~is_exact & (b**2 > _LOUD**2 * diagonal))):
        _, normal, whole = normal_equations(gain, rows_of(effects, loud), len(loud), residual)
        diagonal[loud] = np.maximum(normal.ravel() - _ROUNDING * whole.ravel(), diagonal[loud] / 10)

    rows, blocks = len(weights), len(pattern.order)
    seen, slot, path, stack = np.zeros((4, blocks), np.int64)
    return Equations(
        rows=pattern.rows,
        columns=pattern.columns,
        h=gain.jacobian.values,
        factor=gain.factor,
        weights=weights,
        start=start,
        row=row,
        entry=entry,
        b=b,
        diagonal=diagonal,
        is_exact=is_exact,
        shift=np.zeros(len(b)),
        shifted=np.zeros(rows),
        forward=np.zeros(2 * blocks),
        has_moved=np.zeros(1, bool),
        by_row=np.zeros(rows),
        by_place=np.zeros(2 * blocks),
        solution=np.zeros(2 * blocks),
        response=np.zeros(rows),
        clock=np.zeros(1, np.int64),
        row_seen=np.zeros(rows, np.int64),
        seen=seen,
        slot=slot,
        path=path,
        stack=stack,
    )


@subkernel
def fill_block(model: Equations, columns: Ints, y: Floats, block: Block) -> None:
    """Write b and N of these columns, as they were before any of them was shifted.

    The shifts of all other columns are in that b. `y` is room for their part of Y.
    """
    size = len(columns)
    _fill_plain_products(model, columns, block)
    bottom = _forward_pass(model, columns, y)
    for k in range(2 * (len(model.stack) - bottom)):
        part = y[k * size : (k + 1) * size]
        forward = model.forward[2 * model.stack[bottom + k // 2] + k % 2]
        for i in range(size):
            if part[i] != 0:
                block.b[i] += part[i] * forward
                subtract_multiple(block.normal[i], part[i], part, size)
    for i in range(size):
        for j in range(size):
            block.b[i] += block.normal[i, j] * model.shift[columns[j]]


@subkernel
def _fill_plain_products(model: Equations, columns: Ints, block: Block) -> None:
    """Write AᵀWA, and b less AᵀW times the shifts so far."""
    for i in range(len(columns)):
        entries = range(model.start[columns[i]], model.start[columns[i] + 1])
        block.b[i] = model.b[columns[i]]
        for e in entries:
            weighted = model.weights[model.row[e]] * model.entry[e]
            model.by_row[model.row[e]] += weighted
            block.b[i] -= weighted * model.shifted[model.row[e]]
        for j in range(i + 1):
            total = 0.0
            for e in range(model.start[columns[j]], model.start[columns[j] + 1]):
                total += model.by_row[model.row[e]] * model.entry[e]
            block.normal[i, j] = block.normal[j, i] = total
        # What the state can absorb entirely must not look like evidence through rounding.
        block.normal[i, i] *= 1 + _ROUNDING
        for e in entries:
            model.by_row[model.row[e]] = 0.0


@subkernel
def _forward_pass(model: Equations, columns: Ints, y: Floats) -> int:
    """Write Y for all these columns at once, with two rows for each place on the stack."""
    rows, factor, size = model.rows, model.factor, len(columns)
    bottom = _stack_paths(model, columns)
    for k in range(bottom, len(model.stack)):
        model.slot[model.stack[k]] = 2 * size * (k - bottom)
    for k in range(2 * size * (len(model.stack) - bottom)):
        y[k] = 0.0
    for i in range(size):
        for e in range(model.start[columns[i]], model.start[columns[i] + 1]):
            row = model.row[e]
            for a in range(rows.start[row], rows.start[row + 1]):
                at, weighted = model.slot[rows.place[a]] + i, model.weights[row] * model.entry[e]
                y[at] += weighted * model.h[rows.entry[a], 0]
                y[at + size] += weighted * model.h[rows.entry[a], 1]
    for j in model.stack[bottom:]:
        top, first, second = model.columns.start[j], y[model.slot[j] :], y[model.slot[j] + size :]
        for i in range(size):
            second[i] = factor[top, 2] * first[i] + factor[top, 3] * second[i]
            first[i] *= factor[top, 0]
        for a in range(top + 1, model.columns.start[j + 1]):
            at = model.slot[model.columns.place[a]]
            for later, k in ((y[at:], 0), (y[at + size :], 2)):
                of_first, of_second = factor[a, k], factor[a, k + 1]
                for i in range(size):
                    later[i] -= of_first * first[i] + of_second * second[i]
    return bottom


@subkernel
def _stack_paths(model: Equations, columns: Ints) -> int:
    """List the places that these columns reach at the end of the stack, each before its ancestors.

    Return where the list begins.
    """
    model.clock[0] += 1
    bottom = len(model.stack)
    for column in columns:
        for e in range(model.start[column], model.start[column + 1]):
            first = int(model.rows.place[model.rows.start[model.row[e]]])
            length = climb(model.columns, first, model.seen, model.clock[0], model.path)
            bottom -= length
            for step in range(length):
                model.stack[bottom + step] = model.path[step]
    return bottom


@subkernel
def begin_push(model: Equations, columns: Ints, shifts: Floats) -> int:
    """Prepare `push` for a shift of these columns: A·shift goes by row, and Y·shift by place.

    Return a mark that `end_push` needs.
    """
    rows, bottom = model.rows, _stack_paths(model, columns)
    for k in range(len(columns)):
        for e in range(model.start[columns[k]], model.start[columns[k] + 1]):
            row, amount = model.row[e], shifts[k] * model.entry[e]
            model.by_row[row] += amount
            for a in range(rows.start[row], rows.start[row + 1]):
                slopes = pair(model.h, rows.entry[a])
                add(model.by_place, rows.place[a], model.weights[row] * amount * slopes)
    for j in model.stack[bottom:]:
        eliminate(model.columns, model.factor, j, model.by_place)
    model.clock[0] += 1
    return bottom


@subkernel
def push(model: Equations, column: int) -> float:
    """Return how far the prepared shift would raise b of this column, which is −N·shift.

    The backward pass is made only for the rows that are asked for, and only once for each.
    """
    rows, now, total = model.rows, model.clock[0], 0.0
    for e in range(model.start[column], model.start[column + 1]):
        row = model.row[e]
        if model.row_seen[row] != now:
            first = int(rows.place[rows.start[row]])
            length = climb(model.columns, first, model.seen, now, model.path)
            for step in range(length - 1, -1, -1):
                store(model.solution, model.path[step], pair(model.by_place, model.path[step]))
                substitute(model.columns, model.factor, model.path[step], model.solution)
            fitted = 0.0
            for a in range(rows.start[row], rows.start[row + 1]):
                fitted += pair(model.h, rows.entry[a]) @ pair(model.solution, rows.place[a])
            model.response[row] = model.weights[row] * (fitted - model.by_row[row])
            model.row_seen[row] = now
        total += model.entry[e] * model.response[row]
    return total


@subkernel
def end_push(model: Equations, columns: Ints, bottom: int, is_adopted: bool) -> None:
    """Clear the prepared shift. If it `is_adopted`, every later b allows for it."""
    model.has_moved[0] |= is_adopted
    for j in model.stack[bottom:]:
        if is_adopted:
            add(model.forward, j, pair(model.by_place, j))
        store(model.by_place, j, zero_pair())
    for column in columns:
        for e in range(model.start[column], model.start[column + 1]):
            if is_adopted:
                model.shifted[model.row[e]] += model.by_row[model.row[e]]
            model.by_row[model.row[e]] = 0.0
