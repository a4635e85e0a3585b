"""A meter whose phases are recorded in the wrong order."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data import causes
from ..bad_data.snapshot import Change, Snapshot
from ..model.metered_network import MeteredNetwork, Scope
from ..model.quantities import Kind, is_flow, is_voltage
from ..model.sequences import PHASES
from ..priors import PRIORS
from ..solver.sparse import from_table
from .hypothesis import Hypothesis, Namer, Words
from .offers import Context, Mode, Offer, interleaved, where_offered

_ORDERS = list(permutations(range(3)))[1:]  # the real phase of what is recorded on a, b and c
_IS_VOLTAGE = is_voltage(np.array(Kind))


@dataclass(frozen=True, kw_only=True)
class WrongPhase(Hypothesis):
    """A meter's phases are labelled wrongly. Its `readings` stand for one row of each kind.

    Attributes:
        order: The real phase of what is recorded on a, b and c. It is empty for a meter of a single
            phase, since those are relabelled together: see `labels`.
        moves: From the recorded phase to the real one, for those that have a reading.
        side: Where on its element the meter is, in words.
    """

    kind, cause = "wrong_phase", causes.WRONG_PHASE
    order: tuple[int, ...] = ()
    moves: tuple[tuple[int, int], ...] = field(default=())
    side: str = ""

    @property
    def key(self) -> tuple:
        return self.kind, self.table, self.element, self.side, *sorted(self.moves)

    def change(self, snapshot: Snapshot) -> Change:
        rows = snapshot.model.row_of[list(self.readings)]
        if (rows < 0).any() or not self.order:
            return Change()
        rows = _on_phases(snapshot, rows)
        return Change(rows.ravel(), *_moved(snapshot, rows.ravel(), self._sources(rows).ravel()))

    def words(self, name: Namer) -> Words:
        side = f" ({self.side})" if self.side else ""
        meter = f"the meter at {name(self.table, self.element)}{side}"
        moves = [((*PHASES, "?")[recorded], PHASES[real]) for recorded, real in self.moves]
        statement = f"what {meter} records as phase {moves[0][0]} fits phase {moves[0][1]}"
        statement += "".join(f", and its {recorded} fits {real}" for recorded, real in moves[1:])
        return Words(f"Relabel {', '.join(map(' as '.join, moves))}", statement)

    def _sources(self, rows: Ints) -> Ints:
        return rows[..., np.argsort(self.order)]


def offer(context: Context) -> Iterator[Offer]:
    """A meter has a column and a mode for each other order, with its voltages and without them."""
    snapshot, model = context.snapshot, context.model
    if model.on_phases is None:
        return
    table = _meter_table(snapshot)
    single = np.flatnonzero(model.origin.single_phase_meters.of_reading[model.source] >= 0)
    table = table[~np.isin(table, single).any(axis=(1, 2))]
    is_whole = np.all(snapshot.problem.active[table] & (table >= 0), axis=2, keepdims=True)
    table = np.where(is_whole, table, -1)
    if not len(table := table[table.max(axis=(1, 2), initial=-1) >= 0]):
        return
    has_voltages = table[:, _IS_VOLTAGE].max(axis=(1, 2), keepdims=True) >= 0
    powers = np.where(has_voltages & ~_IS_VOLTAGE[:, None], table, -1)

    def wrong(order: tuple[int, ...], meters: Ints, site: int, _: Floats) -> WrongPhase:
        return _wrong_phase(model, meters[site], _moves(snapshot, table[site], order), order)

    # The wiring of a substation is checked, so it is seldom wrong at a branch end.
    on_branch = ((model.meters.scope[table] == Scope.BRANCH_END) & (table >= 0)).any(axis=(1, 2))
    cases = [(order, meters) for order in _ORDERS for meters in (table, powers)]
    modes, columns, cost = [], [], context.cost + PRIORS.wrong_phase
    for mean, (order, meters) in zip(np.eye(len(cases)), cases, strict=True):
        rows, sources = (
            each.reshape(len(table), -1) for each in (meters, meters[..., np.argsort(order)])
        )
        errors = snapshot.problem.values[rows] - _moved(snapshot, rows, sources)[0]
        columns += [from_table(errors, rows, len(model.std))]
        rarities = int(all(a != b for a, b in enumerate(order))) + int(meters is powers)
        extra = where_offered(
            rows.max(axis=1) >= 0, PRIORS.rarer_form * rarities + PRIORS.rare * on_branch
        )
        modes += [Mode("phase order", cost, mean, 0.0, partial(wrong, order, meters), extra)]
    nodes = model.function.terminal[table.max(axis=(1, 2))]
    yield Offer(nodes, modes, len(cases), interleaved(*columns))


def _on_phases(snapshot: Snapshot, rows: Ints) -> Ints:
    assert snapshot.model.on_phases is not None
    return snapshot.model.on_phases[rows]


def _moved(snapshot: Snapshot, rows: Ints, sources: Ints) -> tuple[Floats, Floats]:
    """Return the values and the std_dev that these rows get from their sources."""
    problem = snapshot.problem
    sign = np.where(snapshot.model.meters.load_sign < 0, -1.0, 1.0)  # a zero injection counts load
    std = problem.std[np.where(problem.exact[rows] | problem.exact[sources], rows, sources)]
    return sign[rows] * (sign * problem.values)[sources], std


def _meter_table(snapshot: Snapshot) -> Ints:
    """Return meters × kind × phase, with the row of each or −1.

    A meter is the powers and currents at one place with the voltages there, or the voltages alone.
    """
    model, buses = snapshot.model, snapshot.model.function.network.size // 3
    rows = np.flatnonzero(snapshot.readings[: len(model.source)])
    rows = rows[_on_phases(snapshot, rows)[:, 0] >= 0]
    meters, kind = model.meters, model.function.kind[rows]
    place = len(Scope) * (meters.target[rows] // 3) + meters.scope[rows]
    _, first, meter = np.unique(place, return_index=True, return_inverse=True)
    table = np.full((len(first), len(Kind), 3), -1)
    table[meter, kind] = _on_phases(snapshot, rows)
    bus, is_voltmeter = model.function.terminal[rows[first]] // 3, is_voltage(kind[first])
    on_branch, voltmeter = meters.scope[rows[first]] == Scope.BRANCH_END, np.full(buses, -1)
    voltmeter[bus[is_voltmeter]] = np.flatnonzero(is_voltmeter)
    has_customer = np.isin(bus, bus[~is_voltmeter & ~on_branch])
    joins = ~is_voltmeter & (voltmeter[bus] >= 0) & ~(on_branch & has_customer)
    table[np.ix_(joins, _IS_VOLTAGE)] = table[np.ix_(voltmeter[bus[joins]], _IS_VOLTAGE)]
    return table[~(is_voltmeter & has_customer)]


def _wrong_phase(
    model: MeteredNetwork, rows: Ints, moves: tuple[tuple[int, int], ...], order: tuple[int, ...]
) -> WrongPhase:
    """Return the hypothesis for a meter's rows, which are kind × phase."""
    is_read = (rows >= 0) & (rows < len(model.source))
    first = np.take_along_axis(rows, is_read.argmax(axis=1)[:, None], 1)[is_read.any(axis=1), 0]
    table, element, side = model.place_of(first[-1])  # a power or a current, if it has one
    return WrongPhase(
        table=table,
        element=element,
        readings=model.readings_at(first[::-1]),
        order=order,
        moves=moves,
        side=side,
    )


def _moves(snapshot: Snapshot, rows: Ints, order: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    """Return the moves of the phases that have a reading, the most loaded first."""
    is_read = snapshot.readings[rows] & (rows >= 0)
    load = is_flow(np.array(Kind)) @ (snapshot.problem.values[rows] * is_read) ** 2
    phases = np.argsort(-load, kind="stable").tolist()
    return tuple((a, order[a]) for a in phases if order[a] != a and is_read[:, a].any())
