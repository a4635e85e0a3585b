"""Errors of a whole device, which reads P, Q and the current at one place."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data import causes
from ..bad_data.snapshot import Change, Snapshot
from ..model.quantities import is_angle
from ..priors import PRIORS
from ..solver.sparse import row_of, starts_of, with_entries
from .hypothesis import Hypothesis, Namer, Words
from .offers import Context, Mode, Offer, interleaved


@dataclass(frozen=True, kw_only=True)
class MeterError(Hypothesis):
    """Some readings are wrong. Unless it knows their right values, it only excuses them.

    Attributes:
        predicate: What the readings did, for an event.
        label: Its name in a calibration, which takes it as found; "" leaves it to the calibration.
    """

    kind = "bad_reading"
    is_model_error, is_of_meters = False, True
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


class Dead(MeterError):
    """A device reads zero."""

    kind = label = "dead"
    cause, predicate = causes.DEAD, "read zero"

    def restored(self, values: Floats, kind: Ints, std: Floats) -> Floats:
        return np.where(np.abs(values) < std, np.nan, values)


@dataclass(frozen=True, kw_only=True)
class WrongRatio(MeterError):
    """All that a device reads has one wrong factor."""

    kind, cause = "wrong_ratio", causes.WRONG_RATIO
    factor: float = field(default=1.0, compare=False)

    def change(self, snapshot: Snapshot) -> Change:
        rows = super().change(snapshot).rows
        return Change(rows, snapshot.problem.values[rows] / self.factor)

    @property
    def sizes(self) -> dict[str, float]:
        return {"factor": self.factor}

    @property
    def detail(self) -> str:
        return f", by a factor of {self.factor:.3g}"

    def words(self, name: Namer) -> Words:
        return super().words(name)._replace(event=f"read {self.factor:.3g} times the true value")


def offer(context: Context) -> Iterator[Offer]:
    """A device has two columns: what a reversal adds to its readings, and those readings."""
    devices, model = context.snapshot.devices, context.model
    values = context.snapshot.problem.values
    signed, scaled = devices.signed, devices.scaled
    read = values[signed.indices]
    turned = with_entries(signed, read - Reversed().right_values(read, signed.data, np.pi))

    def reversed_at(site: int, _: Floats) -> Reversed:
        return Reversed(readings=model.readings_at(row_of(signed, site)[0]))

    def ratio_at(site: int, fitted: Floats) -> WrongRatio:
        readings = model.readings_at(row_of(scaled, site)[0])
        return WrongRatio(readings=readings, factor=float(1 / (1 - fitted[1])))

    of_first, of_second = np.eye(2)
    spread = PRIORS.meter_ratio * of_second
    modes = [
        Mode("reversed", context.cost + PRIORS.device, of_first, error=reversed_at),
        Mode("ratio", context.cost + PRIORS.wrong_ratio, 0.0, spread, ratio_at),
    ]
    nodes = model.function.terminal[devices.with_several.max(axis=1)]
    yield Offer(nodes, modes, 2, interleaved(turned, with_entries(scaled, values[scaled.indices])))


def offer_dead(context: Context) -> Iterator[Offer]:
    """Each reading of a device that reads about zero is a column, counted in std_dev."""
    snapshot, model = context.snapshot, context.model
    table, as_read = snapshot.devices.with_several[:, :3], snapshot.as_read
    by_row = np.append(np.abs(as_read.prior.value) + model.meters.idle, 0.0)
    sizes = by_row[table].max(axis=1, initial=0)
    is_offered = (sizes < 1) & ~context.in_dead_station[model.function.terminal[table.max(axis=1)]]
    table, is_exact = table[is_offered], sizes[is_offered] == 0
    if not len(table):
        return
    rows, widths = table[table >= 0], np.count_nonzero(table >= 0, axis=1)
    std = snapshot.problem.std[rows]
    heavy = np.maximum(context.heavy_flow[model.function.terminal[rows]] / std, 1.0)
    heavy = np.minimum(heavy, context.largest_error[rows])

    def dead_at(site: int, _: Floats) -> Dead:
        return Dead(readings=model.readings_at(table[site][table[site] >= 0]))

    # Exact zeros are foretold, so the device gets back what its free values cost. A device that
    # reads only nearly zero may just be idle, and must never be taken for dead without evidence.
    cost = context.cost + PRIORS.device
    foretold = -np.add.reduceat(np.log1p(heavy**2), starts_of(widths)[:-1])
    extra = np.where(is_exact, foretold, np.maximum(foretold, -cost / 2))
    mode = Mode("dead", cost, 0.0, heavy, dead_at, extra)
    yield Offer(
        model.function.terminal[table.max(axis=1)], [mode], widths, context.on_each(rows, std)
    )


def offer_swaps(context: Context) -> Iterator[Offer]:
    """Each pair of like devices at one node has one column: what a swap adds to their readings."""
    pairs, model = context.snapshot.devices.pairs, context.model
    values = context.snapshot.problem.values

    def swapped_at(site: int, _: Floats) -> Swapped:
        return Swapped(readings=model.readings_at(row_of(pairs, site)[0]))

    mode = Mode("swapped", context.cost + PRIORS.swap, 1.0, error=swapped_at)
    nodes = model.function.terminal[pairs.indices[pairs.indptr[:-1]]]
    yield Offer(nodes, [mode], 1, with_entries(pairs, values[pairs.indices] - values[pairs.data]))
