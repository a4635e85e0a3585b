"""One round of the search for the cheapest set of flags, region by region.

A reading on the wrong side of the threshold is moved, along with whatever follows from that. A
flag that stands is challenged: it is taken back, alone or with its flagged neighbours, and other
culprits are tried in its place. Those that do nearly as well are its *rivals*.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask, kernel, subkernel
from ..solver.least_squares import GHOST_WEIGHT
from ..solver.local import LocalSolver
from .local_fit import Trial, cost_of_move, descend, move, open_trial, reset
from .plausibility import implausibility
from .region import LEAST_VARIANCE, Evidence, Finder, find_region

NEARLY_AS_GOOD = 9.0  # in cost: three standard deviations
INDISPENSABLE = 0.1 / GHOST_WEIGHT  # q of a flagged row that only its own ghost determines
CULPRITS_TRIED = 4
EXPLAINS = 0.2  # share of a conflict that a culprit must remove to be tried
DISTURBS = 0.1  # squared correlation with a moved row
COMPANIONS = 3
FAINT_ECHO = 0.03  # of a large residual, what it may cause beyond its region
WORTH_IT = 0.2  # in cost; a smaller gain may be the error of the linear forecast
ROUNDING = 1e-9  # of a conflict, left over when a culprit removes it


class Round(NamedTuple):
    moved: Mask
    disturbed: Mask  # rows whose evidence a move has outdated
    rivals: Floats  # records of (seed, row, the row's error if it is the culprit)
    recorded: Ints  # how many of those there are


def new_round(rows: int, room: int) -> Round:
    moved, disturbed = np.zeros((2, rows), bool)
    return Round(moved, disturbed, np.empty((room, 3)), np.zeros(1, np.int64))


@kernel
def search(
    solver: LocalSolver, evidence: Evidence, work: Finder, seeds: Ints, price: float, out: Round
) -> None:
    """Examine the seeds in turn. Rivals that find no room in `out` are only counted."""
    largest = 0.0
    for seed in seeds:
        if out.disturbed[seed]:
            continue
        cost = cost_of_move(evidence.r[seed], evidence.q[seed], evidence.side[seed], price)
        if evidence.side[seed] < 0:
            largest = max(largest, price - cost)
            if price - cost < FAINT_ECHO**2 * largest:
                continue
        rows, column, closeness = find_region(solver, evidence, work, seed)
        if evidence.side[seed] > 0 and evidence.q[seed] > INDISPENSABLE:
            out.moved[seed] = True  # P is too large here to be updated with any accuracy
            for k in range(len(rows)):
                out.disturbed[rows[k]] |= evidence.q[rows[k]] > INDISPENSABLE or closeness[k] > 0.5
            continue

        size = 0
        for k in range(len(rows)):
            if not out.disturbed[rows[k]] and evidence.q[rows[k]] <= INDISPENSABLE:
                rows[size], column[size], closeness[size] = rows[k], column[k], closeness[k]
                size += 1
            elif closeness[k] > EXPLAINS:
                out.disturbed[seed] = True  # what it competes with has changed: wait a round
        if out.disturbed[seed]:
            continue
        trial = open_trial(rows[:size], column)
        reset(trial, evidence)
        if cost < 0:
            move(trial, solver, 0, price)
            descend(trial, solver, price)
        elif not _challenge(trial, solver, evidence, price, out):
            continue
        _adopt(trial, closeness, solver, evidence, work, out)


@subkernel
def _challenge(
    trial: Trial, solver: LocalSolver, evidence: Evidence, price: float, out: Round
) -> bool:
    """Whether other culprits explain the seed's residual better. If so, `trial` holds them."""
    rows, side = trial.rows, trial.side
    flagged, count = np.empty(COMPANIONS + 1, np.int64), 0
    for k in range(len(rows)):
        if side[k] > 0 and count <= COMPANIONS:
            flagged[count] = k
            count += 1
    present, costs = _implausibility(trial, evidence), np.empty(len(rows))
    best, best_opening, best_culprit = -WORTH_IT, 0, 0
    # An opening takes back the seed, and the flagged companions that its other bits name.
    for opening in range(1, 1 << count, 2):
        conflict = _take_back(trial, solver, evidence, flagged, opening, price)
        for k in range(len(rows)):
            was_kept = evidence.side[rows[k]] < 0
            costs[k] = cost_of_move(trial.r[k], trial.q[k], -1.0, price) if was_kept else np.inf
        if opening == 1:
            _record_plain_rivals(trial, evidence, costs, conflict, price, out)
            if evidence.prior.usual_discount > price / 2:
                costs[_likeliest_pair(trial, evidence)] = -np.inf
                costs[0] = np.inf

        for _ in range(CULPRITS_TRIED):
            culprit = 0
            for k in range(len(rows)):
                culprit = k if costs[k] < costs[culprit] else culprit
            if price - costs[culprit] < EXPLAINS * (conflict + price):
                break
            costs[culprit] = np.inf
            cost = _exchange(trial, solver, evidence, flagged, opening, culprit, price)
            judged = cost + _implausibility(trial, evidence) - present + ROUNDING * conflict
            if min(cost, judged) < NEARLY_AS_GOOD and side[culprit] > 0:
                for k in range(1, len(rows)):
                    if side[k] != evidence.side[rows[k]]:
                        _record(out, rows[0], rows[k], trial.r[k])
            if judged < best and cost_of_move(trial.r[0], trial.q[0], -1.0, price) > 0:
                best, best_opening, best_culprit = judged, opening, culprit
    if best_opening:
        _exchange(trial, solver, evidence, flagged, best_opening, best_culprit, price)
    return best_opening > 0


@subkernel
def _record_plain_rivals(
    trial: Trial, evidence: Evidence, costs: Floats, conflict: float, price: float, out: Round
) -> None:
    """With the seed taken back: every row whose flag alone would settle the conflict."""
    for k in range(len(costs)):
        if costs[k] < price - conflict / 2:
            error = trial.r[k] / (1 - trial.q[k])
            # The forecast is linear, and errs by more the further the state must move.
            strain = min(abs(error) * evidence.prior.compliance[trial.rows[k]], 0.3)
            margin = np.sqrt(NEARLY_AS_GOOD) + strain * np.sqrt(conflict + price)
            if conflict + costs[k] < margin**2:
                _record(out, trial.rows[0], trial.rows[k], error)


@subkernel
def _likeliest_pair(trial: Trial, evidence: Evidence) -> int:
    """Two meters with the same usual fault agree, so neither explains much alone. This finds the
    row whose quantity, if all its meters read zero or reversed, would best explain the seed."""
    best, least, r = 0, 0.5, evidence.r[trial.rows[0]]
    for k, j in enumerate(trial.rows):
        if evidence.side[j] < 0 and evidence.q[j] > 0:
            read, effect = evidence.prior.value[j], trial.columns[0, k] / evidence.q[j]
            misfit = 0.25 / (1 + abs(effect)) if read == 0 else abs(1 + 2 * read * effect / r)
            if misfit < least:
                best, least = k, misfit
    return best


@subkernel
def _take_back(
    trial: Trial, solver: LocalSolver, evidence: Evidence, flagged: Ints, opening: int, price: float
) -> float:
    reset(trial, evidence)
    cost = 0.0
    for bit in range(len(flagged)):
        if opening >> bit & 1:
            cost += move(trial, solver, flagged[bit], price)
    return cost


@subkernel
def _exchange(
    trial: Trial,
    solver: LocalSolver,
    evidence: Evidence,
    flagged: Ints,
    opening: int,
    culprit: int,
    price: float,
) -> float:
    cost = _take_back(trial, solver, evidence, flagged, opening, price)
    return cost + move(trial, solver, culprit, price) + descend(trial, solver, price)


@subkernel
def _implausibility(trial: Trial, evidence: Evidence) -> float:
    """What tells apart sets of flags that fit alike. It never decides against the threshold."""
    total = 0.0
    for k in range(len(trial.rows)):
        total += implausibility(
            evidence.prior, trial.rows[k], trial.r[k], trial.q[k], trial.side[k] > 0
        )
    return total


@subkernel
def _adopt(
    trial: Trial, to_seed: Floats, solver: LocalSolver, evidence: Evidence, work: Finder, out: Round
) -> None:
    for k, j in enumerate(trial.rows):
        variance = max(1 + evidence.side[j] * evidence.q[j], LEAST_VARIANCE)
        out.disturbed[j] |= to_seed[k] > DISTURBS or (trial.r[k] - evidence.r[j]) ** 2 > variance
        out.moved[j] = trial.side[k] != evidence.side[j]
        if out.moved[j] and k > 0:
            rows, _, closeness = find_region(solver, evidence, work, j)
            for n in range(len(rows)):
                out.disturbed[rows[n]] |= closeness[n] > DISTURBS


@subkernel
def _record(out: Round, seed: int, row: int, error: float) -> None:
    k = out.recorded[0]
    if k < len(out.rivals):
        out.rivals[k, 0], out.rivals[k, 1], out.rivals[k, 2] = seed, row, error
    out.recorded[0] += 1
