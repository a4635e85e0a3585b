"""One round of the search for the cheapest set of rejections, region by region.

A reading on the wrong side of the threshold is moved, along with whatever follows from that. A
rejection that stands is offered an exchange: it is taken back, alone or with its rejected
neighbours, and other readings are rejected in its place. Those that do nearly as well are its
*alternatives*. The cost is that of "Identify and refit" in docs/theory.md.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..kernels import kernel, subkernel
from ..priors import PRIORS
from ..solver.by_reference import by_reference
from ..solver.least_squares import REJECTED_WEIGHT
from ..solver.local import LocalSolver
from ..solver.residuals import LEAST_VARIANCE
from .local_fit import COMPANION_REJECTIONS, LocalFit, cost_of_move, exchange
from .plausibility import discount, implausibility
from .region import ALIKE_CORRELATION, Evidence, Finder, find_region

_SUSPECTS_TRIED = 4  # in place of one rejection, best first; each is a local search
LEAST_EXPLAINED = 0.2  # share of a conflict that a suspect must remove to be tried
_DISTURBING_CORRELATION = 0.1  # squared; such a row waits for the next refit
_SMEARED_SHARE = 0.03  # of a large residual, what it may cause beyond its region
LEAST_GAIN = 0.2  # in the objective; less may be the error of the linear forecast
_CONFLICT_ROUNDING = 1e-9  # share of a conflict that is left when a rejection removes it
_AMBIGUOUS = PRIORS.ambiguous_within
INDISPENSABLE = 0.1 / REJECTED_WEIGHT  # q of a rejected row that no kept row determines


@by_reference
class Round(NamedTuple):
    moved: Mask
    disturbed: Mask  # rows whose evidence a move has outdated
    alternatives: Floats  # records of (seed, row, the row's error if it is the bad one)
    recorded: Ints  # how many of those there are


def new_round(rows: int, room: int) -> Round:
    moved, disturbed = np.zeros((2, rows), bool)
    return Round(moved, disturbed, np.empty((room, 3)), np.zeros(1, np.int64))


@kernel
def search(
    solver: LocalSolver,
    evidence: Evidence,
    work: Finder,
    local: LocalFit,
    seeds: Ints,
    penalty: float,
    out: Round,
) -> None:
    """Examine the seeds in turn. Alternatives that find no room in `out` are only counted."""
    largest = 0.0
    for seed in seeds:
        r, q, side = evidence.r[seed], evidence.q[seed], evidence.side[seed]
        if out.disturbed[seed]:
            continue
        if side < 0:
            size = r * r / max(1 - q, LEAST_VARIANCE)
            largest = max(largest, size)
            if size < _SMEARED_SHARE**2 * largest:
                continue
        if _open_region(local, solver, evidence, work, seed, out) and _improve(
            local, solver, evidence, penalty, out
        ):
            _adopt(local, solver, evidence, work, out)


@subkernel
def _open_region(
    local: LocalFit, solver: LocalSolver, evidence: Evidence, work: Finder, seed: int, out: Round
) -> bool:
    """Give `local` the seed's region. False if it cannot be examined in this round."""
    count, q, size = find_region(solver, evidence, work, seed), evidence.q, 0
    if evidence.side[seed] > 0 and q[seed] > INDISPENSABLE:
        out.moved[seed] = True  # P is too large here to be updated with any accuracy
        for k in range(count):
            j = work.rows[k]
            out.disturbed[j] |= q[j] > INDISPENSABLE or work.closeness[k] > ALIKE_CORRELATION
        return False
    for k in range(count):
        j = work.rows[k]
        if not out.disturbed[j] and q[j] <= INDISPENSABLE:
            local.rows[size], local.column_of[size] = j, -1
            local.columns[size], local.closeness[size] = work.column[k], work.closeness[k]
            size += 1
        elif work.closeness[k] > LEAST_EXPLAINED:
            out.disturbed[seed] = True  # what it competes with has changed: wait a round
    for k in range(count if out.disturbed[seed] else 0):  # so must the rows that are like it
        out.disturbed[work.rows[k]] |= work.closeness[k] > ALIKE_CORRELATION
    local.column_of[0], local.counts[1], local.counts[2] = 0, 1, size
    return not out.disturbed[seed]


@subkernel
def _improve(
    local: LocalFit, solver: LocalSolver, evidence: Evidence, penalty: float, out: Round
) -> bool:
    """Whether other rejections explain the seed's residual better. If so, `local` holds them."""
    rows, side, costs = local.rows[: local.counts[2]], local.side, local.costs
    exchange(local, solver, evidence, 0, -1, penalty)
    if cost_of_move(local.r[0], local.q[0], side[0], penalty) < 0:
        exchange(local, solver, evidence, 0, 0, penalty)
        return True
    count = 0
    for k in range(len(rows)):
        if side[k] > 0 and count <= COMPANION_REJECTIONS:
            local.rejected[count] = k
            count += 1
    present = _implausibility(local, evidence, penalty)
    best, best_opening, best_suspect = -LEAST_GAIN, 0, 0
    # An opening takes back the seed, and the rejected companions that its other bits name.
    for opening in range(1, 1 << count, 2):
        conflict = exchange(local, solver, evidence, opening, -1, penalty)
        for k in range(len(rows)):
            was_kept = evidence.side[rows[k]] < 0
            costs[k] = cost_of_move(local.r[k], local.q[k], -1.0, penalty) if was_kept else np.inf
        if opening == 1:
            _record_single_alternatives(local, evidence, costs, conflict, penalty, out)
            if evidence.prior.usual_discount > penalty / 2:
                costs[_likeliest_pair(local, evidence)] = -np.inf
                costs[0] = np.inf
        for _ in range(_SUSPECTS_TRIED):
            suspect = 0
            for k in range(len(rows)):
                suspect = k if costs[k] < costs[suspect] else suspect
            if penalty - costs[suspect] < LEAST_EXPLAINED * (conflict + penalty):
                break
            costs[suspect] = np.inf
            cost = exchange(local, solver, evidence, opening, suspect, penalty)
            with_prior = cost + _implausibility(local, evidence, penalty) - present
            with_prior += _CONFLICT_ROUNDING * conflict
            if min(cost, with_prior) < _AMBIGUOUS and side[suspect] > 0:
                for k in range(1, len(rows)):
                    if side[k] != evidence.side[rows[k]]:
                        _record(out, rows[0], rows[k], local.r[k])
            if with_prior < best and cost_of_move(local.r[0], local.q[0], -1.0, penalty) > 0:
                best, best_opening, best_suspect = with_prior, opening, suspect
    if best_opening:
        exchange(local, solver, evidence, best_opening, best_suspect, penalty)
    return best_opening > 0


@subkernel
def _record_single_alternatives(
    local: LocalFit, evidence: Evidence, costs: Floats, conflict: float, penalty: float, out: Round
) -> None:
    """With the seed taken back: every row whose rejection alone would settle the conflict."""
    for k in range(local.counts[2]):
        if costs[k] < penalty - conflict / 2:
            error = local.r[k] / (1 - local.q[k])
            # The forecast is linear, and errs by more the further the state must move.
            drop = min(abs(error) * evidence.prior.drop_per_std[local.rows[k]], 0.3)
            margin = np.sqrt(_AMBIGUOUS) + drop * np.sqrt(conflict + penalty)
            if conflict + costs[k] < margin**2:
                _record(out, local.rows[0], local.rows[k], error)


@subkernel
def _likeliest_pair(local: LocalFit, evidence: Evidence) -> int:
    """Two meters with the same usual error agree, so neither explains much alone. This finds the
    row whose quantity, if all its meters read zero or reversed, would best explain the seed."""
    best, least, r = 0, 0.5, evidence.r[local.rows[0]]
    for k in range(local.counts[2]):
        j = local.rows[k]
        if evidence.side[j] < 0 and evidence.q[j] > 0:
            read, effect = evidence.prior.value[j], local.columns[k] / evidence.q[j]
            misfit = 0.25 / (1 + abs(effect)) if read == 0 else abs(1 + 2 * read * effect / r)
            if misfit < least:
                best, least = k, misfit
    return best


@subkernel
def _implausibility(local: LocalFit, evidence: Evidence, penalty: float) -> float:
    """What tells apart sets of rejections that fit alike. It never overrules the threshold."""
    total = 0.0
    for k in range(local.counts[2]):
        j, r, q = local.rows[k], local.r[k], local.q[k]
        total += implausibility(evidence.prior, j, r, q)
        total -= discount(evidence.prior, j, r, q, penalty) if local.side[k] > 0 else 0.0
    return total


@subkernel
def _adopt(
    local: LocalFit,
    solver: LocalSolver,
    evidence: Evidence,
    work: Finder,
    out: Round,
) -> None:
    """Record the moves, and as disturbed the rows whose residual moves with them."""
    for k in range(local.counts[2]):
        j = local.rows[k]
        variance = max(1 + evidence.side[j] * evidence.q[j], LEAST_VARIANCE)
        out.disturbed[j] |= (
            local.closeness[k] > _DISTURBING_CORRELATION
            or (local.r[k] - evidence.r[j]) ** 2 > variance
        )
        out.moved[j] = local.side[k] != evidence.side[j]
        if out.moved[j] and k > 0:
            for n in range(find_region(solver, evidence, work, j)):
                out.disturbed[work.rows[n]] |= work.closeness[n] > _DISTURBING_CORRELATION


@subkernel
def _record(out: Round, seed: int, row: int, error: float) -> None:
    """Note an alternative to the seed's rejection, or only count it if there is no room."""
    k = out.recorded[0]
    if k < len(out.alternatives):
        out.alternatives[k, 0], out.alternatives[k, 1], out.alternatives[k, 2] = seed, row, error
    out.recorded[0] += 1
