"""The linear test of any fault: how far the cost would fall if its columns joined the model.

A fault's *effect* is what it adds to each residual. With effects A, fitting them saves
bᵀN⁻¹b, where b = AᵀPr and N = AᵀPA. An effect of known size saves 2b − N. For a parameter of the
model this is the normalised Lagrange multiplier test.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..settings import SETTINGS
from ..solver.projection import half_solves
from ..solver.residuals import Fit
from ..solver.sparse import rows_of, with_entries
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
    """With a `flag_price`, each flagged reading is back in the fit, at the weight that makes it
    cost that price. A fault then gets credit for the flags that it explains, wherever they are."""

    def __init__(self, snapshot: Snapshot, fit: Fit, flag_price: float | None = None) -> None:
        self.snapshot, self.model, self.fit, self.x = snapshot, snapshot.model, fit, fit.iterate.x
        self.unit = fit.problem.std * fit.noise_scale
        self.gain, self.residual = fit.gain, fit.residual / fit.noise_scale
        self.flag_price = flag_price or 0.0
        self.flagged = fit.rejected & ~snapshot.prior.excused  # those that no fault has paid for
        self.prices = np.full(len(self.unit), self.flag_price)
        if flag_price is not None and self.flagged.any():
            rows, read = self.flagged, fit.problem.values / self.unit
            cause = usual_causes(read[rows], self.residual[rows], fit.gain.row_variances[rows])
            self.prices[rows] -= (cause != GROSS) * min(
                SETTINGS.usual_cause_discount, flag_price / 2
            )
            spread = self.residual**2 / self.prices - fit.gain.row_variances
            weights = np.where(self.flagged, 1 / np.maximum(spread, 1.0), fit.gain.weights)
            self.gain = fit.problem.gain(fit.iterate.point, weights)
            kept = self.flagged | ~fit.rejected
            shift = self.gain.fit(self.residual * kept, refinements=1)
            self.residual = self.residual - self.gain.jacobian @ shift
        else:
            kept = ~fit.rejected
        self.pull = self.gain.weights * self.residual * kept

    def near(self, price: float) -> float:
        """The saving from which a fault at this price may be an alternative to a flag."""
        return max(
            price - SETTINGS.ambiguous_within,
            SETTINGS.single_flag_share * self.flag_price - SETTINGS.usual_cause_discount,
        )

    def of_readings(self, rows: Ints, errors: Floats) -> sp.csr_array:
        """The effects of errors, per unit, on rows. Both are faults × n; a negative row is none."""
        given = rows >= 0
        starts = np.append(0, np.cumsum(given.sum(axis=1)))
        layout = ((errors / self.unit[rows])[given], rows[given], starts)
        return sp.csr_array(layout, shape=(len(rows), len(self.unit)))

    def of_groups(self, group: Ints, rows: Ints, effects: Floats, count: int) -> sp.csr_array:
        """One fault for each of `count` groups of rows. The effects are in standard deviations."""
        given = effects != 0
        return sp.csr_array((effects[given], (group[given], rows[given])), (count, len(self.unit)))

    def of_currents(self, nodes: Ints, ends: Ints, currents: Complexes) -> sp.csr_array:
        """The effects of currents that the model lacks: see `Incidence.seen`."""
        seen = self.model.incidence.seen(nodes, ends, currents)
        effects = with_entries(seen, (seen.data * self._gradient[seen.indices]).real.copy())
        return effects if self.model.function.sums is None else effects @ self._to_sums

    def of_admittances(self, branches: Ints, changes: Complexes) -> sp.csr_array:
        """The effects of changes to two-ports. `branches` is faults × n."""
        network = self.model.function.network
        nodes, shape = network.ends[branches], (-1, network.width * branches.shape[1])
        currents = np.einsum("fnij,fnj->fni", changes, self.voltage[nodes])
        ends = network.width * branches[:, :, None] + np.arange(network.width)
        return self.of_currents(nodes.reshape(shape), ends.reshape(shape), currents.reshape(shape))

    def of_transfers(self, nodes: Ints, ends: Ints) -> list[sp.csr_array]:
        """The effects of P, and of Q, that pass from one bus to another, alike on all phases.
        Both are faults × ends."""
        currents = np.repeat([1, -1], nodes.shape[1] // 2) / self.voltage[nodes].conj()
        return [self.of_currents(nodes, ends, part * currents) for part in (1, -1j)]

    def test(
        self, effects: list[sp.csr_array], least: Floats | float, is_known: bool = False
    ) -> Iterator[Passed]:
        """The faults that save more than `least`. Each matrix gives every fault one column."""
        if not effects[0].shape[0]:
            return
        # N is also the variance of b under pure noise, and a few draws rule out most faults.
        pulls = [matrix @ self.pulls for matrix in effects]
        low = [SETTINGS.probe_margin * np.mean(b[:, 1:] ** 2, axis=1) + 1e-300 for b in pulls]
        if is_known:
            promise = 2 * pulls[0][:, 0] - low[0]
        else:
            promise = sum(b[:, 0] ** 2 / n for b, n in zip(pulls, low, strict=True))
        chosen = np.flatnonzero(promise > least)
        if not len(chosen):
            return
        effects = [rows_of(matrix, chosen) for matrix in effects]
        b, normal = self.normal_equations(effects)
        amounts = np.ones(b.shape) if is_known else np.linalg.solve(normal, b[..., None])[..., 0]
        savings = np.sum(amounts * (2 * b - np.einsum("fij,fj->fi", normal, amounts)), axis=1)
        for k in np.flatnonzero(savings > np.broadcast_to(least, len(promise))[chosen]):
            own = [slice(matrix.indptr[k], matrix.indptr[k + 1]) for matrix in effects]
            parts = list(zip(effects, own, amounts[k], strict=True))
            rows = np.concatenate([matrix.indices[at] for matrix, at, _ in parts])
            effect = np.concatenate([amount * matrix.data[at] for matrix, at, amount in parts])
            absorbed = self.gain.weights[rows] @ effect**2 - amounts[k] @ normal[k] @ amounts[k]
            is_linear = bool(absorbed < SETTINGS.linear_shift**2)
            yield Passed(int(chosen[k]), amounts[k], float(savings[k]), rows, effect, is_linear)

    def unopposed(self, effects: sp.csr_array) -> Iterator[Passed]:
        """Large faults of known size that nearly suit the kept readings, and move flagged ones.

        Where the fit has followed wrong readings far, the tangent is too poor to give their
        saving, which is left NaN.
        """
        kept, squares = self._without_flagged, with_entries(effects, effects.data**2)
        drop = np.sqrt(squares @ (self.snapshot.prior.drop_per_std * self.fit.noise_scale) ** 2)
        is_far = (drop > SETTINGS.nonlinear_drop) & (drop < 2 * SETTINGS.impossible_drop)
        moves = np.abs(effects @ (self.pull - kept.pull)) > self.flag_price / 2
        if not (is_far & moves).any():
            return
        allowed = (squares @ kept.gain.weights) * np.minimum(drop, SETTINGS.tangent_error) ** 2
        allowed = self.flag_price + np.minimum(allowed, SETTINGS.largest_tangent_error**2)
        opposed = np.mean((effects @ kept.pulls)[:, 1:] ** 2, axis=1)
        for k in np.flatnonzero(is_far & moves & (opposed < 2 * allowed)):  # the probes are rough
            own = slice(effects.indptr[k], effects.indptr[k + 1])
            yield Passed(int(k), np.ones(1), np.nan, effects.indices[own], effects.data[own])

    def normal_equations(self, effects: list[sp.csr_array]) -> tuple[Floats, Floats]:
        """Each fault's b and N."""
        weighted = [self.weighted(matrix) for matrix in effects]
        halves = [half_solves(self.gain, matrix) for matrix in weighted]
        normal = np.empty((effects[0].shape[0], len(effects), len(effects)))
        b = np.column_stack([matrix @ self.pull for matrix in effects])
        is_lost = np.zeros(len(normal), bool)
        for i, j in zip(*np.triu_indices(len(effects)), strict=True):
            whole = _row_products(weighted[i], effects[j])
            normal[:, i, j] = normal[:, j, i] = whole - _row_products(halves[i], halves[j])
            if i == j:  # what the state can absorb entirely is no evidence for anything
                floor = SETTINGS.absorbed * whole
                is_lost |= (np.abs(normal[:, i, i]) < 10 * floor) & (b[:, i] ** 2 > floor / 100)
                normal[:, i, i] = np.abs(normal[:, i, i]) + floor + 1e-100
        for k in np.flatnonzero(is_lost)[: SETTINGS.projected_faults]:
            b[k], normal[k] = self._projected(np.vstack([own[[k]].toarray() for own in effects]))
        return b, normal

    def _projected(self, effects: Floats) -> tuple[Floats, Floats]:
        """Beside a zero injection, N is a small difference of huge terms. A solve avoids that."""
        left = np.array([self.gain.unexplained(effect, refinements=1) for effect in effects])
        floor = SETTINGS.absorbed**1.5 * (effects**2 @ self.gain.weights) + 1e-100
        return left @ self.pull, left * self.gain.weights @ left.T + np.diag(floor)

    def weighted(self, effects: sp.csr_array) -> sp.csr_array:
        return with_entries(effects, effects.data * self.gain.weights[effects.indices])

    @cached_property
    def voltage(self) -> Complexes:
        return self.model.function.voltages(self.x)

    @cached_property
    def pulls(self) -> Floats:
        """Rows × (W·r, then the same for each of a few draws of pure noise)."""
        weights = self.gain.weights
        noise = _draws(len(weights)) / np.sqrt(np.where(weights > 0, weights, 1.0))
        return np.column_stack([self.pull, *(weights * self.gain.unexplained(r) for r in noise)])

    @cached_property
    def _without_flagged(self) -> "Screen":
        return Screen(self.snapshot, self.fit)

    @cached_property
    def _to_sums(self) -> sp.csr_array:
        sums = sp.diags_array(1 / self.unit) @ self.model.function.sums @ sp.diags_array(self.unit)
        return sums.T.tocsr()

    @cached_property
    def _gradient(self) -> Complexes:
        return self.model.function.gradient_by_current(self.x) / self.unit


@lru_cache(maxsize=2)
def _draws(rows: int) -> Floats:
    return np.random.default_rng(0).standard_normal((SETTINGS.screen_probes, rows))


def _row_products(a: sp.csr_array, b: sp.csr_array) -> Floats:
    if np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices):
        row = np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))
        return np.asarray(np.bincount(row, a.data * b.data, a.shape[0]), float)
    return a.multiply(b).sum(axis=1)
