"""Tries out other sets of rejections in one region, by rank-one updates of the fit.

The cost of a set of rejections is Σ r² over the kept readings, plus a `penalty` for each rejection.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..kernels import subkernel
from ..solver.by_reference import by_reference
from ..solver.local import LocalSolver, read_entries, select_column
from ..solver.residuals import LEAST_VARIANCE
from .region import Evidence

COMPANION_REJECTIONS = 3  # taken back with it; the work doubles with each
_MOST_MOVES = 16  # in one region and round; rank-one updates lose accuracy
_CACHED_COLUMNS = 48  # of P; a little more than a region has rows


@by_reference
class LocalFit(NamedTuple):
    """A region's rows under a few moves. A *move* rejects a row, or takes it back."""

    rows: Ints
    r: Floats
    q: Floats
    side: Floats
    updates: Floats  # P is now its first value less Σ weightₖ·updatesₖ·updatesₖᵀ
    weights: Floats
    columns: Floats  # of the first P, fetched when needed
    column_of: Ints
    counts: Ints  # moves made, columns fetched, rows
    closeness: Floats  # to the seed
    costs: Floats  # room for one number by row
    rejected: Ints  # and for the seed and its companions


def new_local_fit(rows: int) -> LocalFit:
    """Room for a region of any size. Only what is used of it takes memory, as the updates and the
    columns lie end to end."""
    (r, q, side, closeness, costs) = np.empty((5, rows))
    (members, column_of) = np.empty((2, rows), np.int64)
    updates, weights = np.empty(_MOST_MOVES * rows), np.empty(_MOST_MOVES)
    columns, counts = np.empty((_CACHED_COLUMNS + 1) * rows), np.zeros(3, np.int64)
    rejected = np.empty(COMPANION_REJECTIONS + 1, np.int64)
    return LocalFit(
        members,
        r,
        q,
        side,
        updates,
        weights,
        columns,
        column_of,
        counts,
        closeness,
        costs,
        rejected,
    )


@subkernel
def exchange(
    local: LocalFit,
    solver: LocalSolver,
    evidence: Evidence,
    opening: int,
    suspect: int,
    penalty: float,
) -> float:
    """From the present fit, take back the `rejected` rows that the bits of `opening` name. Then
    move the `suspect`, unless that is −1, and go on while any move lowers the cost. Returns the
    change in cost."""
    r, q, side, total = local.r, local.q, local.side, 0.0
    local.counts[0] = 0
    for k in range(local.counts[2]):
        j = local.rows[k]
        r[k], q[k], side[k] = evidence.r[j], evidence.q[j], evidence.side[j]
    for bit in range(len(local.rejected)):
        if opening >> bit & 1:
            total += move(local, solver, local.rejected[bit], penalty)
    while suspect >= 0 and local.counts[0] < _MOST_MOVES:
        total += move(local, solver, suspect, penalty)
        suspect, lowest = -1, -1e-6
        for k in range(1, local.counts[2]):  # row 0, the seed, stays where it is
            cost = cost_of_move(r[k], q[k], side[k], penalty)
            if cost < lowest:
                suspect, lowest = k, cost
    return total


@subkernel
def cost_of_move(r: float, q: float, side: float, penalty: float) -> float:
    """A rejection saves r²/(1 − q) and costs its penalty. Taking one back has 1 + q."""
    variance = 1 + side * q
    return side * (r * r / variance - penalty) if variance > LEAST_VARIANCE else np.inf


@subkernel
def move(local: LocalFit, solver: LocalSolver, k: int, penalty: float) -> float:
    """Put row k on the other side, and return the change in cost. With p = P[:, k] and
    w = side/(1 + side·qₖ), Sherman and Morrison give r ← r − w·rₖ·p and P ← P − w·p·pᵀ."""
    r, q, side, updates, depth = local.r, local.q, local.side, local.updates, local.counts[0]
    slot, size = local.column_of[k], local.counts[2]
    if slot < 0:
        slot = local.counts[1]
        if slot < _CACHED_COLUMNS:  # the last slot is for whatever does not fit
            local.column_of[k], local.counts[1] = slot, slot + 1
        select_column(solver, local.rows[k])
        read_entries(solver, local.rows[:size], local.columns[slot * size :])

    p, first = updates[depth * size :], local.columns[slot * size :]
    for j in range(size):
        p[j] = first[j]
    for earlier in range(depth):
        update = updates[earlier * size :]
        share = local.weights[earlier] * update[k]
        for j in range(size):
            p[j] -= share * update[j]
    q[k] = p[k]  # the same number, but with the rounding of the column it meets
    cost = cost_of_move(r[k], q[k], side[k], penalty)
    weight, residual = side[k] / (1 + side[k] * q[k]), r[k]
    for j in range(size):
        r[j] -= weight * p[j] * residual
        q[j] -= weight * p[j] ** 2
    side[k], local.weights[depth], local.counts[0] = -side[k], weight, depth + 1
    return cost
