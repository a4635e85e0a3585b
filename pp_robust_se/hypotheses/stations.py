"""Errors of all the readings of a substation: it is stale or dead, or its clock is wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..arrays import Floats, Ints, Mask, wrap_angle
from ..bad_data import causes
from ..bad_data.snapshot import Change, Snapshot
from ..model.quantities import is_angle, is_flow
from ..priors import PRIORS
from ..solver.sparse import from_layout, starts_of
from .devices import Dead, MeterError
from .hypothesis import Namer, Words
from .offers import FEWEST_OF_A_STATION, MOST_OF_A_STATION, Context, Mode, Offer, where_offered

_STEADY = np.radians(1.0)  # noise moves a fitted offset by less


@dataclass(frozen=True, kw_only=True)
class Stale(MeterError):
    """The link to the substation at `bus` is down, and its last values stand."""

    kind, cause = "stale", causes.STALE
    bus: int

    @property
    def detail(self) -> str:
        return f", at bus {self.bus}"


@dataclass(frozen=True, kw_only=True)
class WrongClock(MeterError):
    """All angles that one phasor unit reads are too large by this `offset`, in radians."""

    kind, cause = "wrong_clock", causes.WRONG_CLOCK
    offset: float = field(default=0.0, compare=False)
    drifts: bool = field(default=False, compare=False)

    def change(self, snapshot: Snapshot) -> Change:
        rows = super().change(snapshot).rows
        return Change(rows, snapshot.problem.values[rows] - self.offset)

    @property
    def detail(self) -> str:
        return f", by {np.degrees(self.offset):+.3g}°"

    def words(self, name: Namer) -> Words:
        event = f"read angles that were {np.degrees(self.offset):+.3g}° off"
        return (
            super().words(name)._replace(event="read angles that drifted" if self.drifts else event)
        )

    def lasting(self, others: Sequence[Self]) -> Self:
        return self._with(drifts=is_drifting(np.array([each.offset for each in others])))


def is_drifting(angles: Floats) -> bool:
    """Return whether these offsets, in radians, differ too much to be told as one."""
    return bool(np.abs(wrap_angle(angles - angles[0])).max() > _STEADY)


def offer(context: Context) -> Iterator[Offer]:
    """Each reading of a station is a column of its site, counted in standard deviations."""
    snapshot, model = context.snapshot, context.model
    rows, starts = _by_station(context, snapshot.readings, FEWEST_OF_A_STATION)
    if not len(rows):
        return
    kind, node = model.function.kind[rows], model.function.terminal[rows]
    std, first = snapshot.problem.std[rows], starts[:-1]

    def stale_at(site: int, _: Floats) -> Stale:
        own = rows[starts[site] : starts[site + 1]]
        return Stale(readings=model.readings_at(own), bus=int(model.bus_of_node[node[first[site]]]))

    def dead_at(site: int, _: Floats) -> Dead:
        return Dead(readings=model.readings_at(rows[starts[site] : starts[site + 1]]))

    # A dead station foretells its zeros, so it gets back what free values usually cost. Only a
    # voltmeter at zero tells it from a station that is merely idle.
    heavy = np.where(is_flow(kind), np.maximum(context.heavy_flow[node] / std, 1.0), 0.0)
    is_dead = context.in_dead_station[node[first]]
    foretold = where_offered(is_dead, -np.add.reduceat(np.log1p(heavy**2), first))

    cost = context.cost + PRIORS.device
    modes = [
        Mode("stale", context.cost + PRIORS.stale, 0.0, _drifts(snapshot)[rows] / std, stale_at),
        Mode("dead station", cost, 0.0, heavy, dead_at, foretold),
    ]
    yield Offer(node[first], modes, np.diff(starts), context.on_each(rows, std))


def offer_clocks(context: Context) -> Iterator[Offer]:
    """The angles of a station share one column, in radians."""
    model, function = context.model, context.model.function
    is_timed = context.snapshot.readings & is_angle(function.kind) & ~function.local_angles
    rows, starts = _by_station(context, is_timed, 2)

    def clock_at(site: int, fitted: Floats) -> WrongClock:
        readings = model.readings_at(rows[starts[site] : starts[site + 1]])
        return WrongClock(readings=readings, offset=float(fitted[0]))

    mode = Mode("clock", context.cost + PRIORS.device, 0.0, PRIORS.clock_error, clock_at)
    on_rows = from_layout(np.ones(len(rows)), rows, starts, len(model.std))
    yield Offer(function.terminal[rows[starts[:-1]]], [mode], 1, on_rows)


def _by_station(context: Context, chosen: Mask, fewest: int) -> tuple[Ints, Ints]:
    """Return the chosen rows of the stations that have enough, and where each station's begin."""
    function, rows = context.model.function, np.flatnonzero(chosen)
    station = function.terminal[rows] // function.network.phases
    counts = np.bincount(station)
    is_offered = (counts >= fewest) & (counts <= MOST_OF_A_STATION)
    order = np.argsort(station, kind="stable")
    return rows[order[is_offered[station[order]]]], starts_of(counts[is_offered])


def _drifts(snapshot: Snapshot) -> Floats:
    """Return how far, per unit, each row's true value is likely to move while a link is down."""
    p, q = snapshot.devices.table.T[:2]
    size = np.append(np.abs(snapshot.problem.values) * ~snapshot.prior.impossible, 0.0)
    size[p] = size[q] = np.hypot(size[p], size[q])  # the last entry stands for a missing row
    flows = is_flow(snapshot.model.function.kind)
    return np.where(flows, PRIORS.stale_drift * size[:-1], PRIORS.stale_voltage_drift)
