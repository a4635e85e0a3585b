"""The linear test of any fault: how far the cost would fall if its columns joined the model.

A fault's *effect* is what it adds to each residual. With effects A, fitting them saves
bᵀN⁻¹b, where b = AᵀPr and N = AᵀPA. An effect of known size saves 2b − N. For a parameter of the
model this is the normalised Lagrange multiplier test.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Mask
from ..metering.devices import Devices
from ..settings import SETTINGS
from ..solver.amounts import fit_amounts
from ..solver.normal_equations import normal_equations
from ..solver.probes import noise_pulls, sampled_equations
from ..solver.residuals import Fit
from ..solver.sparse import (
    from_entries,
    from_table,
    product,
    row_of,
    rows_of,
    stacked,
    with_entries,
)
from .causes import GROSS, usual_causes
from .fault import Fault, Nominee
from .snapshot import Snapshot


class Passed(NamedTuple):
    """A candidate that passed the screen."""

    number: int
    amounts: Floats  # of its effects
    saving: float
    rows: Ints
    effect: Floats  # of all its columns, at those amounts
    is_linear: bool = False

    def nominee(self, fault: Fault) -> Nominee:
        return Nominee(fault, self.saving, self.rows, self.effect, self.is_linear)


class Screen:
    """With a `flag_worth`, each flagged reading is back in the fit, at the weight that makes it
    cost that much. A fault then gets credit for the flags that it explains, wherever they are.

    A screen `like` it, of the same rows under nearly the same flags, lends its draws of noise.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        fit: Fit,
        flag_worth: float | None = None,
        like: "Screen | None" = None,
    ) -> None:
        self.snapshot, self.model, self.fit, self.x = snapshot, snapshot.model, fit, fit.iterate.x
        self.unit = fit.problem.std * fit.noise_scale
        self.gain, self.residual = fit.gain, fit.residual / fit.noise_scale
        self.flag_worth, self._like = flag_worth or 0.0, like
        self.nodes: Mask | None = None  # where faults are looked for, if not everywhere
        self.flagged = fit.rejected & ~snapshot.prior.excused  # those that no fault has paid for
        self.prices = np.full(len(self.unit), self.flag_worth)
        if flag_worth is not None and len(rows := np.flatnonzero(self.flagged)):
            r, q = self.residual[rows], fit.gain.row_variances[rows]
            cause = usual_causes(fit.problem.values[rows] / self.unit[rows], r, q)
            self.prices[rows] -= (cause != GROSS) * min(
                SETTINGS.usual_cause_discount, flag_worth / 2
            )
            weights = fit.gain.weights.copy()
            weights[rows] = 1 / np.maximum(r**2 / self.prices[rows] - q, 1.0)
            self.gain = fit.problem.gain(fit.iterate.point, weights)
            kept = self.flagged | ~fit.rejected
            shift = self.gain.fit(self.residual * kept, refinements=1)
            self.residual = self.residual - self.gain.jacobian @ shift
        else:
            kept = ~fit.rejected
        self.pull = self.gain.weights * self.residual * kept

    def at(self, nodes: Mask) -> "Screen":
        own = copy.copy(self)
        own.nodes = nodes
        return own

    def readings(self) -> Mask:
        """Those at its nodes."""
        every = self.snapshot.readings
        return every if self.nodes is None else every & self.nodes[self.model.function.terminal]

    def devices(self) -> Devices:
        return self.snapshot.devices if self.nodes is None else Devices(self.model, self.readings())

    def among(self, branches: Ints) -> Ints:
        """Those that touch its nodes."""
        ends = self.model.function.network.ends
        return branches if self.nodes is None else branches[self.nodes[ends[branches]].any(axis=1)]

    def near(self, price: float) -> float:
        """The saving from which a fault at this price may be an alternative to a flag."""
        return max(
            price - SETTINGS.ambiguous_within,
            SETTINGS.single_flag_share * self.flag_worth - SETTINGS.usual_cause_discount,
        )

    def of_readings(self, rows: Ints, errors: Floats) -> sp.csr_array:
        """The effects of errors, per unit, on rows. Both are faults × n; a negative row is none."""
        effects = from_table(errors, rows, len(self.unit))
        return with_entries(effects, effects.data / self.unit[effects.indices])

    def of_groups(self, group: Ints, rows: Ints, effects: Floats, count: int) -> sp.csr_array:
        """One fault for each of `count` groups of rows. The effects are in standard deviations."""
        shape = (count, len(self.unit))
        return from_entries(effects, np.where(effects != 0, group, -1), rows, shape)

    def of_admittances(self, branches: Ints, changes: Complexes) -> sp.csr_array:
        """The effects of changes to two-ports. `branches` is faults × n."""
        network = self.model.function.network
        nodes, shape = network.ends.take(branches, 0), (-1, network.width * branches.shape[1])
        currents = np.einsum("fnij,fnj->fni", changes, self.voltage.take(nodes))
        ends = network.end_numbers.take(branches, 0)
        effects = self._of_currents(ends.reshape(shape), currents.reshape(shape))
        return with_entries(effects, effects.data.real.copy())

    def of_transfers(self, nodes: Ints, ends: Ints) -> list[sp.csr_array]:
        """The effects of P, and of Q, that pass from one bus to another, alike on all phases.
        Both are faults × ends."""
        currents = (1 / self.voltage.conj()).take(nodes)
        currents[:, nodes.shape[1] // 2 :] *= -1
        effects = self._of_currents(self.model.incidence.places(nodes, ends), currents)
        return [with_entries(effects, own.copy()) for own in (effects.data.real, effects.data.imag)]

    def _of_currents(self, places: Ints, currents: Complexes) -> sp.csr_array:
        """Its real part is the effect of currents that the model lacks: see `Incidence.seen`."""
        effects = self.model.incidence.seen(places, currents, self._gradient)
        return effects if self.model.function.sums is None else product(effects, self._to_sums)

    def test(
        self, effects: list[sp.csr_array], least: Floats | float, is_known: bool = False
    ) -> Iterator[Passed]:
        """The faults that save more than `least`. Each matrix gives every fault one column."""
        if not len(chosen := self._promising(effects, least, is_known)):
            return
        if len(chosen) < effects[0].shape[0]:
            effects = [rows_of(own, chosen) for own in effects]
            least = least[chosen] if isinstance(least, np.ndarray) else least
        b, normal, whole = self._equations(stacked(effects), len(chosen), least, is_known)
        amounts, savings, shifts = fit_amounts(b, normal, whole, is_known)
        for k in (savings > least).nonzero()[0].tolist():
            rows, columns = zip(*[row_of(own, k) for own in effects], strict=True)
            effect = np.concatenate([*map(np.multiply, amounts[k], columns)])
            is_linear = bool(shifts[k] < SETTINGS.linear_shift**2)
            found = amounts[k], float(savings[k]), np.concatenate(rows), effect, is_linear
            yield Passed(int(chosen[k]), *found)

    def _promising(
        self, effects: list[sp.csr_array], least: Floats | float, is_known: bool
    ) -> Ints:
        """An estimate of N rules out most faults."""
        count, promise = effects[0].shape[0], np.zeros(1)
        if count * len(effects) <= SETTINGS.few_candidates or len(self.unit) <= SETTINGS.few_rows:
            return np.arange(count)
        for matrix in effects:
            b, normal = sampled_equations(matrix, self.pull, self._noise_pulls)
            promise = promise + _saving(b, SETTINGS.probe_margin * normal, is_known)
        return (promise > least).nonzero()[0]

    def unopposed(self, effects: sp.csr_array) -> Iterator[Passed]:
        """Large faults of known size that nearly suit the kept readings, and move flagged ones.

        Where the fit has followed wrong readings far, the tangent is too poor to give their
        saving, which is left NaN.
        """
        kept = self._without_flagged
        moving = np.flatnonzero(np.abs(effects @ (self.pull - kept.pull)) > self.flag_worth / 2)
        if not len(moving):
            return
        effects = rows_of(effects, moving)
        squares = with_entries(effects, effects.data**2)
        drop = np.sqrt(squares @ (self.snapshot.prior.drop_per_std * self.fit.noise_scale) ** 2)
        is_far = (drop > SETTINGS.nonlinear_drop) & (drop < 2 * SETTINGS.impossible_drop)
        if not len(chosen := np.flatnonzero(is_far)):
            return
        missed = (squares @ kept.gain.weights) * np.minimum(drop, SETTINGS.tangent_error) ** 2
        # Twice what the tangent may miss, as a trial settles what is near the limit.
        allowed = 2 * (self.flag_worth + np.minimum(missed, SETTINGS.largest_tangent_error**2))
        chosen = chosen[self._promising([rows_of(effects, chosen)], -allowed[chosen], True)]
        if not len(chosen):
            return
        opposed = normal_equations(kept.gain, rows_of(effects, chosen), len(chosen), kept.pull)[1]
        for k in chosen[opposed.ravel() < allowed[chosen]].tolist():
            yield Passed(int(moving[k]), np.ones(1), np.nan, *row_of(effects, k))

    def normal_equations(self, effects: sp.csr_array) -> tuple[Floats, Floats]:
        """b and N of faults with one effect each."""
        if not (count := effects.shape[0]):
            return np.empty(0), np.empty(0)
        b, normal, _ = self._equations(effects, count, -np.inf, False)
        return b.ravel(), normal.ravel()

    def _equations(
        self, effects: sp.csr_array, count: int, least: Floats | float, is_known: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Each fault's b, N and AᵀWA. The rows are the first effect of all, then the second.

        An N that is lost in rounding is only made good if the fault may then save `least`.
        """
        b, normal, whole = normal_equations(self.gain, effects, count, self.pull)
        # What the state can absorb entirely is no evidence for anything.
        size, floor = np.abs(normal.diagonal(0, 1, 2)), SETTINGS.absorbed * whole.diagonal(0, 1, 2)
        normal.reshape(count, -1)[:, :: b.shape[1] + 1] = size + (floor + 1e-100)
        if (is_lost := (size < 10 * floor) & (b * b > floor)).any():
            most = _saving(b, np.maximum(size - floor / 10, 0.0), is_known).sum(axis=1)
            lost = np.flatnonzero(is_lost.any(axis=1) & (most > least))
            for k in lost[: SETTINGS.projected_faults].tolist():
                own = rows_of(effects, np.arange(k, effects.shape[0], count))
                b[k], normal[k] = self._projected(own.toarray())
        return b, normal, whole

    def _projected(self, effects: Floats) -> tuple[Floats, Floats]:
        """Beside a zero injection, N is a small difference of huge terms. A solve avoids that."""
        left = np.array([self.gain.unexplained(effect) for effect in effects])
        floor = SETTINGS.absorbed**1.25 * (effects**2 @ self.gain.weights) + 1e-100
        return left @ self.pull, left * self.gain.weights @ left.T + np.diag(floor)

    @cached_property
    def voltage(self) -> Complexes:
        return self.model.function.voltages(self.x)

    @cached_property
    def _noise_pulls(self) -> Floats:
        return self._like._noise_pulls if self._like else noise_pulls(self.gain)

    @cached_property
    def _without_flagged(self) -> "Screen":
        return Screen(self.snapshot, self.fit)

    @cached_property
    def _to_sums(self) -> sp.csr_array:
        sums = sp.diags_array(1 / self.unit) @ self.model.function.sums @ sp.diags_array(self.unit)
        return sums.T.tocsr()

    @cached_property
    def _gradient(self) -> Complexes:
        return self.model.function.gradient_by_current(self.x, self.voltage) * (1 / self.unit)


def _saving(b: Floats, normal: Floats, is_known: bool) -> Floats:
    """Of single effects: at an amount of 1 if that is known, or else at the best one."""
    return 2 * b - normal if is_known else b**2 / (normal + 1e-100)
