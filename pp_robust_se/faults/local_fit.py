"""Tries out other sets of flags in one region, by rank-one updates of the fit.

The cost of a set of flags is Σ r² over the kept readings, plus a `price` for each flag.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, subkernel
from ..settings import SETTINGS
from ..solver.local import LocalSolver, read_entries, select_column
from .region import Evidence


class LocalFit(NamedTuple):
    """A region's rows under a few moves. A *move* flags a row, or takes it back."""

    rows: Ints
    r: Floats
    q: Floats
    side: Floats
    updates: Floats  # P is now its first value less Σ weightₖ·updatesₖ·updatesₖᵀ
    weights: Floats
    columns: Floats  # of the first P, fetched when needed
    column_of: Ints
    counts: Ints  # moves made, columns fetched


@subkernel
def new_local_fit(region: Ints, first_column: Floats) -> LocalFit:
    """Room for a region, whose first row has this column of P. `reset` fills it."""
    size = len(region)
    rows, column_of = np.empty(size, np.int64), np.empty(size, np.int64)
    columns, counts = np.empty((SETTINGS.cached_columns + 1, size)), np.empty(2, np.int64)
    for k in range(size):
        rows[k], columns[0, k], column_of[k] = region[k], first_column[k], -1
    column_of[0], counts[1] = 0, 1
    updates, weights = np.empty((SETTINGS.most_moves, size)), np.empty(SETTINGS.most_moves)
    r, q, side = np.empty(size), np.empty(size), np.empty(size)
    return LocalFit(rows, r, q, side, updates, weights, columns, column_of, counts)


@subkernel
def reset(local: LocalFit, evidence: Evidence) -> None:
    """Undo all moves."""
    local.counts[0] = 0
    for k, j in enumerate(local.rows):
        local.r[k], local.q[k], local.side[k] = evidence.r[j], evidence.q[j], evidence.side[j]


@subkernel
def cost_of_move(r: float, q: float, side: float, price: float) -> float:
    """A flag saves r²/(1 − q) and costs its price; taking one back is the reverse, with 1 + q."""
    variance = 1 + side * q
    return side * (r * r / variance - price) if variance > SETTINGS.least_variance else np.inf


@subkernel
def move(local: LocalFit, solver: LocalSolver, k: int, price: float) -> float:
    """Put row k on the other side, and return the change in cost. With p = P[:, k] and
    w = side/(1 + side·qₖ), Sherman and Morrison give r ← r − w·rₖ·p and P ← P − w·p·pᵀ."""
    r, q, side, updates, depth = local.r, local.q, local.side, local.updates, local.counts[0]
    slot = local.column_of[k]
    if slot < 0:
        slot = local.counts[1]
        if slot < SETTINGS.cached_columns:  # the last slot is for whatever does not fit
            local.column_of[k], local.counts[1] = slot, slot + 1
        select_column(solver, local.rows[k])
        read_entries(solver, local.rows, local.columns[slot])

    for j in range(len(r)):
        updates[depth, j] = local.columns[slot, j]
    for earlier in range(depth):
        share = local.weights[earlier] * updates[earlier, k]
        for j in range(len(r)):
            updates[depth, j] -= share * updates[earlier, j]
    q[k] = updates[depth, k]  # the same number, but with the rounding of the column it meets
    cost = cost_of_move(r[k], q[k], side[k], price)
    weight, residual = side[k] / (1 + side[k] * q[k]), r[k]
    for j in range(len(r)):
        r[j] -= weight * updates[depth, j] * residual
        q[j] -= weight * updates[depth, j] ** 2
    side[k], local.weights[depth], local.counts[0] = -side[k], weight, depth + 1
    return cost


@subkernel
def descend(local: LocalFit, solver: LocalSolver, price: float) -> float:
    """Make the best move while any lowers the cost. Row 0, the seed, stays where it is."""
    r, q, side, total = local.r, local.q, local.side, 0.0
    while local.counts[0] < SETTINGS.most_moves:
        best, lowest = 0, -1e-6
        for k in range(1, len(r)):
            cost = cost_of_move(r[k], q[k], side[k], price)
            if cost < lowest:
                best, lowest = k, cost
        if best == 0:
            break
        total += move(local, solver, best, price)
    return total
