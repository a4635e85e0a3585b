"""The linear test of a hypothesis that is no site of the search: what would it save?

It says which other models are worth a start of their own, and lets a series test an error of one
snapshot on the others. With the hypothesis's effects A on the residuals, fitting them saves bᵀN⁻¹b,
where b = AᵀPr and N = AᵀPA. An effect of known size saves 2b − N.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..bad_data.snapshot import Change, Snapshot
from ..model.metered_network import MeteredNetwork
from ..solver.gain import Gain
from ..solver.normal_equations import normal_equations
from ..solver.probes import noise_pulls, sampled_equations
from ..solver.residuals import Fit
from ..solver.sparse import (
    from_entries,
    from_layout,
    from_table,
    owners,
    product,
    row_of,
    rows_of,
    stacked,
    with_entries,
)

TANGENT_SLACK = 0.3  # the share by which the screen may err on a large effect
_PROBE_MARGIN = 0.35  # the true N is under this share of its sampled value once in 300
_FEW_COLUMNS, _FEW_ROWS = 40, 400  # below either, the exact test is as quick as the sampled one
_ROUNDING = 1e-13  # the share of AᵀA that rounding may leave in N; 100 times the usual
_MOST_REJECTED = 0.1  # of the readings; more are seldom bad on their own
_MOST_SOLVES = 8  # that make up for it in one test


class Passed(NamedTuple):
    """One of several sets of effects that has passed the screen."""

    number: int
    amounts: Floats  # of its effects
    saving: float
    rows: Ints
    effect: Floats  # of all its columns, at those amounts


@dataclass(frozen=True, eq=False)
class Screen:
    """The present fit, as the families of hypotheses see it.

    Attributes:
        base_penalty: What a hypothesis costs, before the surcharge of its family.
        has_failed: Whether the fit is no estimate, so that no tangent can be trusted.
        is_suspicious: Whether there is anything for a hypothesis to explain.
    """

    snapshot: Snapshot
    fit: Fit
    base_penalty: float
    threshold: float
    has_failed: bool
    is_suspicious: bool

    @property
    def model(self) -> MeteredNetwork:
        return self.snapshot.model

    @property
    def x(self) -> Floats:
        return self.fit.iterate.x

    @property
    def std(self) -> Floats:
        return self.fit.problem.std

    @cached_property
    def voltage(self) -> Complexes:
        return self.model.function.voltages(self.x)

    @property
    def is_broken(self) -> bool:
        """Whether so much is amiss that a tangent may not show an error of the whole model."""
        is_torn = self.fit.rejections > _MOST_REJECTED * self.snapshot.readings.sum()
        return bool(self.has_failed or is_torn or self.snapshot.noise.max() > 1)

    @property
    def worth(self) -> float:
        """What a hypothesis earns for each gross error that it explains."""
        return min(self.threshold**2, 1e12)

    @cached_property
    def gain(self) -> Gain:
        """Each rejected reading is back in the fit, at the weight that makes it cost its `worth`.
        So a hypothesis gets credit for the rejections that it explains, wherever they are."""
        fit, rows = self.fit, np.flatnonzero(self.fit.rejected)
        if self.has_failed or not len(rows):
            return fit.gain
        weights, q = fit.gain.weights.copy(), fit.gain.row_variances[rows]
        weights[rows] = 1 / np.maximum(fit.residual[rows] ** 2 / self.worth - q, 1.0)
        return fit.problem.gain(fit.iterate.point, weights)

    @cached_property
    def residual(self) -> Floats:
        if self.gain is self.fit.gain:
            return self.fit.residual
        return self.gain.unexplained(self.fit.residual, refinements=1)

    @cached_property
    def pull(self) -> Floats:
        """P·r: the weighted residuals."""
        return self.gain.weights * self.residual

    def at_learnt_noise(self, savings: Floats) -> Floats:
        """Return what these savings come to if the noise that was learnt then falls with them."""
        noise, freedom = self.snapshot.noise.max(), self.snapshot.redundancy
        if noise == 1:
            return savings
        left = np.maximum(1 - savings / max(float(self.pull @ self.residual), freedom), noise**-2)
        return np.maximum(savings, -freedom * np.log(left))

    def saving(self, errors: Floats) -> tuple[float, float]:
        """Return the multiple of these errors of the rows that fits best, and what it saves."""
        left = self.gain.unexplained(errors / self.std)
        b, normal = left @ self.pull, self.gain.weights @ left**2 + 1e-100
        return float(b / normal), float(self.at_learnt_noise(np.array(b**2 / normal)))

    # The effects of several hypotheses, as the rows of a matrix

    def of_readings(self, rows: Ints, errors: Floats) -> sp.csr_array:
        """Return the effects of errors per unit. Both are cases × n, and a negative row is none."""
        effects = from_table(errors, rows, len(self.std))
        return with_entries(effects, effects.data / self.std[effects.indices])

    def of_groups(self, group: Ints, rows: Ints, effects: Floats, count: int) -> sp.csr_array:
        """Return one case for each of `count` groups of rows, from effects in std_dev."""
        return from_entries(
            effects, np.where(effects != 0, group, -1), rows, (count, len(self.std))
        )

    def of_admittances(self, branches: Ints, changes: Complexes) -> sp.csr_array:
        """Return the effects of changes to admittances. `branches` is cases × n."""
        network = self.model.function.network
        nodes, shape = network.ends.take(branches, 0), (-1, network.width * branches.shape[1])
        currents = np.einsum("fnij,fnj->fni", changes, self.voltage.take(nodes))
        ends = network.end_numbers.take(branches, 0)
        effects = self._of_currents(ends.reshape(shape), currents.reshape(shape))
        return with_entries(effects, effects.data.real.copy())

    def of_changes(self, changes: Sequence[Change]) -> sp.csr_array:
        """Return the effects of going from the present values and admittances to each of these."""
        network, values = self.model.function.network, self.fit.problem.values
        widest = max(len(change.branches) for change in changes)
        longest = max(len(change.rows) for change in changes)
        branches = np.zeros((len(changes), widest), np.int64)
        admittances = np.zeros((*branches.shape, network.width, network.width), complex)
        rows, errors = np.full((len(changes), longest), -1), np.zeros((len(changes), longest))
        for k, change in enumerate(changes):
            if count := len(change.branches):
                branches[k, :count] = change.branches
                admittances[k, :count] = change.admittance - network.admittance[change.branches]
            if change.values is not None:
                rows[k, : len(change.rows)] = change.rows
                errors[k, : len(change.rows)] = values[change.rows] - change.values
        shape = (len(changes), len(self.std))
        effects = self.of_admittances(branches, admittances) if widest else sp.csr_array(shape)
        if any(len(change.shunts) for change in changes):
            chosen, steps = (
                np.concatenate(part)
                for part in zip(*((c.shunts, c.steps) for c in changes), strict=True)
            )
            case = np.repeat(np.arange(len(changes)), [len(change.shunts) for change in changes])
            more = steps - self.model.shunts.step[chosen]
            shape = (len(changes), len(self.model.shunts.step))
            effects += from_entries(more, case, chosen, shape) @ self.of_shunt_steps
        return effects + self.of_readings(rows, errors) if longest else effects

    @cached_property
    def of_shunt_steps(self) -> sp.csr_array:
        """The effect of one more step of each shunt."""
        shunts, function = self.model.shunts, self.model.function
        rows, shunt = shunts.seen.indices, owners(shunts.seen.indptr)
        currents = shunts.admittance[shunt] * self.voltage[function.terminal[rows]]
        seen = (shunts.seen.data * currents * self._gradient[rows]).real.copy()
        effects = from_layout(seen, rows, shunts.seen.indptr, len(self.std))
        return effects if function.sums is None else product(effects, self._to_sums)

    def _of_currents(self, places: Ints, currents: Complexes) -> sp.csr_array:
        """Return a matrix whose real part is the effect of currents that the model lacks."""
        effects = self.model.incidence.seen(places, currents, self._gradient)
        return effects if self.model.function.sums is None else product(effects, self._to_sums)

    # The tests

    def test(self, effects: list[sp.csr_array], least: float) -> Iterator[Passed]:
        """Yield the cases that save more than `least`. Each matrix gives every case one column."""
        if not len(chosen := self._promising(effects, least)):
            return
        if len(chosen) < effects[0].shape[0]:
            effects = [rows_of(matrix, chosen) for matrix in effects]
        b, normal = self.equations(stacked(effects), len(chosen), least)
        amounts = np.linalg.solve(normal, b[:, :, None])[:, :, 0]
        savings = self.at_learnt_noise(np.sum(amounts * b, axis=1))
        for k in (savings > least).nonzero()[0].tolist():
            rows, columns = zip(*[row_of(matrix, k) for matrix in effects], strict=True)
            effect = np.concatenate([*map(np.multiply, amounts[k], columns)])
            yield Passed(
                int(chosen[k]), amounts[k], float(savings[k]), np.concatenate(rows), effect
            )

    def _promising(self, effects: list[sp.csr_array], least: float) -> Ints:
        """Return the cases that a sampled N does not rule out."""
        count, promise = effects[0].shape[0], np.zeros(1)
        if count * len(effects) <= _FEW_COLUMNS or len(self.std) <= _FEW_ROWS:
            return np.arange(count)
        for matrix in effects:
            b, normal = sampled_equations(matrix, self.pull, self._noise_pulls)
            promise = promise + _saving(b, _PROBE_MARGIN * normal)
        return (promise > least).nonzero()[0]

    def savings(self, effects: sp.csr_array) -> Floats:
        """Return 2b − N for each of these effects of known size."""
        if not (count := effects.shape[0]):
            return np.empty(0)
        b, normal = self.equations(effects, count)
        return 2 * b.ravel() - normal.ravel()

    def equations(
        self, effects: sp.csr_array, count: int, least: float = -np.inf
    ) -> tuple[Floats, Floats]:
        """Return each case's b and N. The rows are the first effect of all, then the second.

        Beside a zero injection, N is a small difference of huge terms. Where it is lost in
        rounding and the case may yet save `least`, a full solve gives it.
        """
        b, normal, whole = normal_equations(self.gain, effects, count, self.pull)
        # What the state can absorb entirely is no evidence for anything.
        size, floor = np.abs(normal.diagonal(0, 1, 2)), _ROUNDING * whole.diagonal(0, 1, 2)
        normal.reshape(count, -1)[:, :: b.shape[1] + 1] = size + (floor + 1e-100)
        if (is_lost := (size < 10 * floor) & (b * b > floor)).any():
            most = _saving(b, np.maximum(size - floor / 10, 0.0)).sum(axis=1)
            for k in np.flatnonzero(is_lost.any(axis=1) & (most > least))[:_MOST_SOLVES].tolist():
                columns = rows_of(effects, np.arange(k, effects.shape[0], count)).toarray()
                left = np.array([self.gain.unexplained(column) for column in columns])
                floor = _ROUNDING**1.25 * (columns**2 @ self.gain.weights) + 1e-100
                b[k] = left @ self.pull
                normal[k] = left * self.gain.weights @ left.T + np.diag(floor)
        return b, normal

    @cached_property
    def _noise_pulls(self) -> Floats:
        return noise_pulls(self.gain)

    @cached_property
    def _to_sums(self) -> sp.csr_array:
        sums = sp.diags_array(1 / self.std) @ self.model.function.sums @ sp.diags_array(self.std)
        return sums.T.tocsr()

    @cached_property
    def _gradient(self) -> Complexes:
        return self.model.function.gradient_by_current(self.x, self.voltage) * (1 / self.std)


def _saving(b: Floats, normal: Floats) -> Floats:
    """Return what single effects save at their best amounts."""
    return b**2 / (normal + 1e-100)
