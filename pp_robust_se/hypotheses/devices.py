"""Errors of a whole device, which reads P, Q and the current at one place, or of a substation."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, wrap_angle
from ..bad_data import causes
from ..bad_data.snapshot import Change, Snapshot
from ..model.quantities import Kind, is_angle, is_flow
from ..priors import PRIORS
from ..solver.residuals import LEAST_VARIANCE, Fit
from ..solver.sparse import row_of, rows_of, with_entries
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import Passed, Screen

MARGIN = 5.0  # a device's error that falls this short of its penalty may still win, in a batch


@dataclass(frozen=True, kw_only=True)
class MeterError(Hypothesis):
    """Some readings are wrong. Unless it knows their right values, it only excuses them.

    Attributes:
        predicate: What the readings did, for an event.
        label: Its name in a calibration, which takes it as found; "" leaves it to the calibration.
    """

    kind = "bad_reading"
    is_model_error = False
    predicate: ClassVar[str] = "was wrong"
    label: ClassVar[str] = ""

    def change(self, snapshot: Snapshot) -> Change:
        rows = snapshot.model.row_of[list(self.readings)]
        if (rows < 0).any() or not snapshot.problem.active[rows].all():
            return Change()
        kind, values = snapshot.model.function.kind[rows], snapshot.problem.values[rows]
        return Change(rows, self.right_values(values, kind, np.pi))

    def right_values(self, values: Floats, kind: Ints, half_turn: float) -> Floats | None:
        """Return what its readings, along the last axis, should be; None if that is not known."""
        return None

    def restored(self, values: Floats, kind: Ints, std: Floats) -> Floats:
        """Return its values for a series that knows of it, in pandapower's units: right, or NaN."""
        right = self.right_values(values, kind, 180.0)
        return np.full(values.shape, np.nan) if right is None else right

    def reasons(self, labels: Any) -> list[str]:
        """Return the `reason` of each of its readings, from the index of net.measurement."""
        return [causes.CAUSES[self.cause] + self.detail] * len(self.readings)

    @property
    def detail(self) -> str:
        return ""

    def words(self, name: Namer) -> Words:
        statement = f"the meters are at fault ({causes.CAUSES[self.cause]})"
        return Words("", statement, self.predicate)


class Reversed(MeterError):
    """A current transformer is wired the wrong way round."""

    kind, cause, label = "reversed", causes.REVERSED, "polarity"
    predicate = "read with the sign reversed"

    def right_values(self, values: Floats, kind: Ints, half_turn: float) -> Floats:
        return np.where(is_angle(kind), values + half_turn, -values)


class Swapped(MeterError):
    """Two bays of one substation are each recorded as the other. Each has half of its readings."""

    kind, cause, label, predicate = "swapped", causes.SWAPPED, "swapped", "had two bays swapped"

    def right_values(self, values: Floats, kind: Ints, half_turn: float) -> Floats:
        return np.roll(values, len(self.readings) // 2, axis=-1)

    def reasons(self, labels: Any) -> list[str]:
        partners = labels[np.roll(self.readings, len(self.readings) // 2)]
        return [f"{causes.CAUSES[self.cause]}, with row {row}" for row in partners]


@dataclass(frozen=True, kw_only=True)
class Dead(MeterError):
    """A device reads zero, or those at both ends of a branch do."""

    kind = label = "dead"
    cause, predicate = causes.DEAD, "read zero"
    devices: int = 1

    @property
    def count(self) -> int:
        return self.devices

    def misfit(self, snapshot: Snapshot, fit: Fit) -> float:
        return float(np.sum(_read_and_true(fit, self.on(snapshot).rows)[0] ** 2))

    def restored(self, values: Floats, kind: Ints, std: Floats) -> Floats:
        return np.where(np.abs(values) < std, np.nan, values)


@dataclass(frozen=True, kw_only=True)
class WrongRatio(MeterError):
    """All that a device reads has one wrong factor."""

    kind, cause = "wrong_ratio", causes.WRONG_RATIO
    factor: float = field(default=1.0, compare=False)

    def as_fitted(self, snapshot: Snapshot, fit: Fit) -> Self:
        read, true, _ = _read_and_true(fit, self.on(snapshot).rows)
        return self._with(factor=float(read @ true / (true @ true + 1e-300)))

    def misfit(self, snapshot: Snapshot, fit: Fit) -> float:
        if (factor := self.as_fitted(snapshot, fit).factor) <= 0:
            return np.inf
        read, true, q = _read_and_true(fit, self.on(snapshot).rows)
        return float(
            np.sum((read - factor * true) ** 2 / (1 + factor**2 * q)) + np.log(factor) ** 2
        )

    def effect(self, snapshot: Snapshot) -> Change | None:
        rows = self.on(snapshot).rows
        is_known = len(rows) and self.factor > 0
        return Change(rows, snapshot.problem.values[rows] / self.factor) if is_known else None

    @property
    def sizes(self) -> dict[str, float]:
        return {"factor": self.factor}

    @property
    def detail(self) -> str:
        return f", by a factor of {self.factor:.3g}"

    def words(self, name: Namer) -> Words:
        return super().words(name)._replace(event=f"read {self.factor:.3g} times the true value")


@dataclass(frozen=True, kw_only=True)
class Stale(MeterError):
    """The link to the substation at `bus` is down, and its last values stand."""

    kind, cause = "stale", causes.STALE
    bus: int

    def misfit(self, snapshot: Snapshot, fit: Fit) -> float:
        rows = self.on(snapshot).rows
        return float(_beyond_drift(fit, rows, _drifts(snapshot)[rows]).sum())

    def hidden_errors(self, snapshot: Snapshot, fit: Fit) -> Floats:
        rows = self.on(snapshot).rows
        possible = (fit.normalised[rows] + 1) / np.sqrt(fit.variance[rows].clip(LEAST_VARIANCE))
        drift = _drifts(snapshot)[rows] / fit.problem.std[rows]
        return ~fit.rejected[rows] * np.minimum(possible, drift)

    @property
    def detail(self) -> str:
        return f", at bus {self.bus}"


def propose(screen: Screen) -> Iterator[Candidate]:
    devices, values = screen.snapshot.devices, screen.fit.problem.values
    signed, pairs, penalty = devices.signed, devices.pairs, screen.penalty
    turned = Reversed().right_values(values[signed.indices], signed.data, np.pi)
    yield from _corrected(screen, Reversed, with_entries(signed, turned), penalty + PRIORS.device)
    swapped = with_entries(pairs, values[pairs.data])
    yield from _corrected(screen, Swapped, swapped, penalty + PRIORS.swap)
    yield from _dead(screen, devices.with_several[:, :3], penalty + PRIORS.device)
    yield from _wrong_ratio(screen, devices.scaled, penalty + PRIORS.free_value)
    yield from _stale(screen, penalty + PRIORS.device)


def _corrected(
    screen: Screen, error: type[MeterError], right: sp.csr_array, penalty: float
) -> Iterator[Candidate]:
    """Yield errors of known size. `right` is cases × rows, with the values that each restores."""
    fit, function, rows = screen.fit, screen.model.function, right.indices
    errors = fit.problem.values[rows] - right.data
    if function.has_currents:
        angles = function.kind[rows] == Kind.IA
        present = (fit.residual * screen.std)[rows[angles]]
        errors[angles] = present + wrap_angle(errors[angles] - present)
    effects = with_entries(right, errors / screen.std[rows])
    found = chain(_unopposed(screen, effects), screen.test([effects], penalty - MARGIN, True))
    for passed in {passed.number: passed for passed in found}.values():
        readings = screen.model.readings_at(passed.rows)
        yield passed.candidate(error(base_penalty=penalty, readings=readings))


def _unopposed(screen: Screen, effects: sp.csr_array) -> Iterator[Passed]:
    """Yield the large effects of known size that nearly suit the kept rows, and move rejected ones.

    Where the fit has followed wrong readings far, the tangent is too poor to give their saving,
    which is left NaN.
    """
    kept = screen.without_rejected
    moving = np.flatnonzero(np.abs(effects @ (screen.pull - kept.pull)) > screen.worth / 2)
    if not len(moving):
        return
    effects = rows_of(effects, moving)
    squares = with_entries(effects, effects.data**2)
    drop = np.sqrt(squares @ screen.snapshot.prior.drop_per_std**2)
    chosen = np.flatnonzero((drop > PRIORS.usual_drop / 3) & (drop < 2 * PRIORS.impossible_drop))
    # A tangent may miss a tenth of such an effect, but the kept readings do oppose 40 std_dev.
    missed = np.minimum((squares @ kept.gain.weights) * np.minimum(drop, 0.1) ** 2, 40**2)
    allowed = 2 * (screen.worth + missed)
    chosen = chosen[screen.promising([rows_of(effects, chosen)], -allowed[chosen], True)]
    opposed = kept.normal_equations(rows_of(effects, chosen))[1]
    for k in chosen[opposed < allowed[chosen]].tolist():
        yield Passed(int(moving[k]), np.ones(1), np.nan, *row_of(effects, k))


def _dead(screen: Screen, table: Ints, penalty: float) -> Iterator[Candidate]:
    is_live = np.append(np.abs(screen.snapshot.prior.value) >= 1, False)
    p, q, i = is_live[table.T]
    if not len(table := table[~(p | q | i)]):
        return
    # The two ends of a branch agree when both are dead, so neither would be found alone.
    end = screen.model.incidence.flow_end[table.max(axis=1)]
    branch = screen.model.function.network.wire_of(end)
    order = np.argsort(branch, kind="stable")
    first = np.flatnonzero((np.diff(branch[order]) == 0) & (branch[order][1:] >= 0))
    alone = np.hstack([table, np.full(table.shape, -1)])
    table = np.vstack([alone, np.hstack([table[order[first]], table[order[first + 1]]])])
    count = np.repeat([1, 2], [len(alone), len(first)])
    against = np.tile([1.0, -1.0], (len(table), 1))
    kinds = 3 if screen.model.function.has_currents else 2
    effects = [screen.of_readings(table[:, k::3], against) for k in range(kinds)]
    for passed in screen.test(effects, count * (penalty - MARGIN)):
        rows, devices = table[passed.number], int(count[passed.number])
        readings = screen.model.readings_at(rows[rows >= 0])
        dead = Dead(base_penalty=devices * penalty, readings=readings, devices=devices)
        yield passed.candidate(dead)


def _wrong_ratio(screen: Screen, devices: sp.csr_array, penalty: float) -> Iterator[Candidate]:
    effects = with_entries(devices, (screen.fit.problem.values / screen.std)[devices.indices])
    for passed in screen.test([effects], penalty - MARGIN):
        if passed.amounts[0] < 1:
            readings = screen.model.readings_at(passed.rows)
            yield passed.candidate(WrongRatio(base_penalty=penalty, readings=readings))


def _stale(screen: Screen, penalty: float) -> Iterator[Candidate]:
    """Yield stale substations. Each reading adds to the penalty, the more the better it is checked:
    of a whole substation that is out of date, few readings would still be right."""
    fit, model, drift = screen.fit, screen.model, _drifts(screen.snapshot)
    function, rows = model.function, np.flatnonzero(screen.snapshot.readings)  # sorted by node
    phases = function.network.phases
    node, nodes = function.terminal[rows] // phases, function.network.size // phases
    checked = np.where(fit.rejected, 1 / np.maximum(fit.variance, 1.0), fit.variance.clip(0))
    surcharges = np.log1p(checked * (drift / screen.std) ** 2)
    penalties = penalty + np.bincount(node, surcharges[rows], nodes)
    penalties[np.bincount(node, minlength=nodes) < 3] = np.inf
    bad, at = rows[fit.rejected[rows]], node[fit.rejected[rows]]
    misfits = np.bincount(at, _beyond_drift(fit, bad, drift[bad]), nodes)
    misfits = np.maximum(misfits - PRIORS.ambiguous_within, 0.0)
    scaled = (~fit.rejected * is_flow(function.kind) * fit.problem.values / screen.std)[rows]
    effects = [
        screen.of_groups(at, bad, fit.residual[bad], nodes),
        screen.of_groups(node, rows, scaled, nodes),
    ]
    for passed in screen.test(effects, penalties + misfits - PRIORS.ambiguous_within):
        k = passed.number
        readings = model.readings_at(rows[slice(*node.searchsorted([k, k + 1]))])
        bus = int(model.bus_of_node[phases * k])
        stale = Stale(base_penalty=penalties[k], readings=readings, bus=bus)
        yield passed._replace(saving=passed.saving - misfits[k]).candidate(stale)


def _drifts(snapshot: Snapshot) -> Floats:
    """Return how far, per unit, each row's true value is likely to move while a link is down."""
    as_read = snapshot.as_read
    if _drifts not in as_read.memo:
        p, q = as_read.devices.table.T[:2]
        size = np.append(np.abs(as_read.problem.values), 0.0)  # the last is for a missing row
        size[p] = size[q] = np.sqrt(size[p] ** 2 + size[q] ** 2)
        flows = is_flow(as_read.model.function.kind)
        drifts = np.where(flows, PRIORS.stale_drift * size[:-1], PRIORS.stale_voltage_drift)
        as_read.memo[_drifts] = drifts
    return as_read.memo[_drifts]


def _beyond_drift(fit: Fit, rows: Ints, drift: Floats) -> Floats:
    """Return the misfit of each rejected row, if its true value has drifted since it was read."""
    read, true, q = _read_and_true(fit, rows)
    return fit.rejected[rows] * (read - true) ** 2 / (1 + q + (drift / fit.problem.std[rows]) ** 2)


def _read_and_true(fit: Fit, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the values, their estimates and the variances of those, in standard deviations."""
    read = fit.problem.values[rows] / fit.problem.std[rows]
    return read, read - fit.residual[rows], np.abs(fit.gain.row_variances[rows])
