"""The readings whose residuals move with that of a given one."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..kernels import subkernel
from ..solver.by_reference import by_reference
from ..solver.local import LocalSolver, read_entries, select_column
from ..solver.pattern import Pattern
from ..solver.residuals import LEAST_VARIANCE
from .plausibility import Prior

_REGION_SIZE = 40  # rows; the work grows with its square
_LEAST_CORRELATION = 0.005  # squared; a row with less cannot explain the seed
ALIKE_CORRELATION = 0.5  # squared; such a row joins a region whatever its size
_SPREADING_CORRELATION = 0.05  # squared; such a row's neighbours are examined too
_UNEXAMINED_VARIANCE = 0.2  # share of a residual's that may lie outside the rows examined
_ROWS_EXAMINED = 5000  # so that the cost of a region does not grow with the grid


@by_reference
class Evidence(NamedTuple):
    """The present fit, row by row, in standard deviations."""

    r: Floats  # residual
    q: Floats  # variance of the fitted value
    side: Floats  # −1 kept, +1 rejected, 0 unused; a residual's variance is 1 + side·q
    movable: Mask  # whether the search may change its side
    prior: Prior


@by_reference
class Finder(NamedTuple):
    rows: Ints
    column: Floats  # P[row, seed]
    closeness: Floats  # the squared correlation
    row_seen: Ints
    block_seen: Ints
    row_at_start: Ints  # these two are of `Pattern.rows_at`
    row_at: Ints


def finder(pattern: Pattern) -> Finder:
    rows, blocks = len(pattern.rows.start) - 1, len(pattern.order)
    room = (np.empty(rows, np.int64), np.empty(rows), np.empty(rows))
    return Finder(*room, np.full(rows, -1), np.full(blocks, -1), *pattern.rows_at[:2])


@subkernel
def find_region(solver: LocalSolver, evidence: Evidence, work: Finder, seed: int) -> int:
    """Write the movable rows tied to `seed` to `work`, closest first. Returns their number.

    The search spreads outward from each well-correlated row. The squares of a column of P have a
    known sum, which tells when the rows that check the seed lie far away and the search must go on.
    """
    rows, column, row_start, place = work.rows, work.column, solver.rows.start, solver.rows.place
    row_at_start, row_at = work.row_at_start, work.row_at
    q, side, row_seen, block_seen = evidence.q, evidence.side, work.row_seen, work.block_seen
    now = select_column(solver, seed)
    rows[0], row_seen[seed] = seed, now
    variance = max(1 + side[seed] * q[seed], LEAST_VARIANCE)
    unseen = q[seed] * (variance if side[seed] < 0 else 1.0)
    read, done, count, nearby = 0, 0, 1, 0
    while True:
        first, done = done, count
        if first > 0:  # the seed waits for its neighbours, whose paths would void its solve
            read_entries(solver, rows[read:done], column[read:done])
            read = done
        for k in range(max(first, 1), done):
            unseen -= column[k] ** 2 if side[rows[k]] < 0 else 0.0
        if nearby or first == done:
            if (
                unseen <= _UNEXAMINED_VARIANCE * variance
                or count > _ROWS_EXAMINED
                or (nearby and first == done)
            ):
                return _closest(evidence, work, count, nearby if nearby else count)
            if not nearby:
                first, nearby = 0, count  # from now on, spread from every row
        for k in range(first, done):
            j = rows[k]
            close = _closeness(column[k], q[seed], side[seed], q[j], side[j])
            if k > 0 and not nearby and close < _SPREADING_CORRELATION:
                continue
            for e in range(row_start[j], row_start[j + 1]):
                if block_seen[place[e]] == now:
                    continue
                block_seen[place[e]] = now
                for t in range(row_at_start[place[e]], row_at_start[place[e] + 1]):
                    if row_seen[row_at[t]] != now and side[row_at[t]] != 0:
                        rows[count], row_seen[row_at[t]] = row_at[t], now
                        count += 1


@subkernel
def _closest(evidence: Evidence, work: Finder, count: int, nearby: int) -> int:
    """Sorts the best rows to the front, by insertion: few of them ever get that far."""
    rows, column, closeness, size = work.rows, work.column, work.closeness, 1
    q, side, movable, seed = evidence.q, evidence.side, evidence.movable, rows[0]
    closeness[0] = 1.0
    for k in range(1, count):
        j, p = rows[k], column[k]
        close = _closeness(p, q[seed], side[seed], q[j], side[j])
        # A rejected neighbour may owe its rejection to the same bad row.
        if side[j] > 0 and k < nearby:
            close = max(close, _SPREADING_CORRELATION)
        if not movable[j] or close < _LEAST_CORRELATION:
            continue
        if size < _REGION_SIZE or closeness[size - 1] > ALIKE_CORRELATION:
            size += 1
        elif close <= closeness[size - 1]:
            continue
        at = size - 1
        while closeness[at - 1] < close:
            rows[at], column[at], closeness[at] = rows[at - 1], column[at - 1], closeness[at - 1]
            at -= 1
        rows[at], column[at], closeness[at] = j, p, close
    return size


@subkernel
def _closeness(p: float, q_a: float, side_a: float, q_b: float, side_b: float) -> float:
    """The squared correlation p²/(vₐ·v_b) of two residuals with variances v, once both rows are on
    the same side."""
    variances = max(1 + side_a * q_a, LEAST_VARIANCE) * max(1 + side_b * q_b, LEAST_VARIANCE)
    return min(p * p / (variances if side_a == side_b else variances + p * p), 1.0)
