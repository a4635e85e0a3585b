"""What is known about a reading before any other reading is consulted."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask, kernel
from ..model.case import Case
from ..model.rows import Kind
from ..solver.problem import Linearisation

# Strain is the drop in voltage, in radians or pu, that a value would take along its branches.
USUAL_STRAIN = 0.15
IMPOSSIBLE_STRAIN = 0.7
COINCIDENCE = 6.0  # in cost: how unlikely an error is to hit a telling value by chance


class Prior(NamedTuple):
    """For each row, with values counted in its standard deviations."""

    value: Floats
    nominal: Floats  # at rest: 1 pu for a voltage, else 0
    compliance: Floats  # strain per unit of value
    idle: Mask  # expected to read zero
    usual_discount: float = COINCIDENCE  # on a flag whose error is a usual fault

    @property
    def impossible(self) -> Mask:
        return np.abs(self.value - self.nominal) * self.compliance > IMPOSSIBLE_STRAIN

    def at_noise(self, scale: float) -> "Prior":
        return Prior(self.value / scale, self.nominal / scale, self.compliance * scale, self.idle)

    def learning_from(self, flagged: Ints, r: Floats, q: Floats) -> "Prior":
        """Where most flags so far fit a usual fault, the next one very likely does too."""
        usual = _count_usual(self.value, flagged, r, q)
        odds = (usual + 1) / (len(flagged) - usual + 1)
        return self._replace(usual_discount=COINCIDENCE + 3 * float(np.log(max(odds, 1.0))))


def compliance_of(case: Case, no_load: Linearisation) -> Floats:
    """Zero for the rows that say nothing about a branch's strain."""
    function, length = case.function, no_load.jacobian.row_norms()
    matrix, is_voltage = function.coefficients, function.kind == Kind.V
    nodes_seen = np.add.reduceat(matrix.indices < function.network.size, matrix.indptr[:-1])
    is_angle = (function.kind == Kind.VA) | (function.kind == Kind.IA)
    is_tied = np.diff(function.pattern.row_start) > np.diff(matrix.indptr)
    telling = (is_voltage | (nodes_seen > 1) & ~is_tied) & ~is_angle & (length > 0)
    return np.divide(1.0, length, out=np.zeros(len(length)), where=telling)


def prior_for(case: Case, values: Floats, std: Floats, compliance: Floats) -> Prior:
    return Prior(values / std, (case.function.kind == Kind.V) / std, compliance, case.meters.idle)


@kernel
def implausibility(prior: Prior, row: int, r: float, q: float, flagged: bool) -> float:
    """A row's part in a cost that tells apart sets of flags that fit alike."""
    read = prior.value[row]
    true = read - r
    cost = ((true - prior.nominal[row]) * prior.compliance[row] / USUAL_STRAIN) ** 2
    if not flagged:
        return cost
    cost += 0.5 * np.log(1 + abs(q))  # of two errors that show alike, the smaller is likelier
    if prior.idle[row]:  # an empty bus most likely draws nothing, whatever its meter says
        return cost + COINCIDENCE * (int(abs(true) > 3 * np.sqrt(1 + abs(q))) - int(abs(read) > 3))
    return cost - prior.usual_discount * _is_usual(read, r, q)


@kernel
def _is_usual(read: float, r: float, q: float) -> int:
    """Whether the error is a dead meter, a reversed sign or a factor of 1000."""
    true, noise = read - r, 3 * np.sqrt(1 + abs(q))
    noise += 0.03 * min(abs(r), abs(true))  # r may be a linear forecast
    fits = read == 0 or abs(true + read) < noise or abs(true - read / 1000) < noise
    return int(fits and abs(true) > noise)


@kernel
def _count_usual(value: Floats, rows: Ints, r: Floats, q: Floats) -> int:
    count = 0
    for row in rows:
        count += _is_usual(value[row], r[row], q[row])
    return count
