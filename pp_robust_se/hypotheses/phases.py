"""A meter whose phases are recorded in the wrong order."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from ..arrays import Floats, Ints, wrap_angle
from ..bad_data import causes
from ..bad_data.snapshot import Change, Snapshot
from ..model.metered_network import Scope
from ..model.quantities import Kind, is_angle, is_flow, is_voltage
from ..model.sequences import PHASES
from ..priors import PRIORS
from ..solver.sparse import row_of
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import Passed, Screen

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
        meter = f"the meter at {name(self.table, self.element)}" + f" ({self.side})" * bool(
            self.side
        )
        moves = [((*PHASES, "?")[recorded], PHASES[real]) for recorded, real in self.moves]
        statement = f"what {meter} records as phase {moves[0][0]} fits phase {moves[0][1]}"
        statement += "".join(f", and its {recorded} fits {real}" for recorded, real in moves[1:])
        return Words(f"Relabel {', '.join(map(' as '.join, moves))}", statement)

    def _sources(self, rows: Ints) -> Ints:
        return rows[..., np.argsort(self.order)]


def propose(screen: Screen) -> Iterator[Candidate]:
    if screen.model.on_phases is None:
        return
    table = _meter_table(screen)
    single = np.flatnonzero(
        screen.model.origin.single_phase_meters.of_reading[screen.model.source] >= 0
    )
    taken = [*single]
    taken += [row for each in screen.hypotheses for row in each.on(screen.snapshot).rows.tolist()]
    if len(table := table[~np.isin(table, taken).any(axis=(1, 2))]):
        yield from _of_three_phases(screen, table)


def _on_phases(snapshot: Snapshot, rows: Ints) -> Ints:
    assert snapshot.model.on_phases is not None
    return snapshot.model.on_phases[rows]


def _moved(snapshot: Snapshot, rows: Ints, sources: Ints) -> tuple[Floats, Floats]:
    """Return the values and the std_dev that these rows get from their sources."""
    problem = snapshot.problem
    sign = np.where(snapshot.model.meters.load_sign < 0, -1.0, 1.0)  # a zero injection counts load
    std = problem.std[np.where(problem.exact[rows] | problem.exact[sources], rows, sources)]
    return sign[rows] * (sign * problem.values)[sources], std


def _meter_table(screen: Screen) -> Ints:
    """Return meters × kind × phase, with the row of each or −1.

    A meter is the powers and currents at one place with the voltages there, or the voltages alone.
    """
    model, snapshot, buses = screen.model, screen.snapshot, screen.model.function.network.size // 3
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
    screen: Screen, rows: Ints, moves: tuple[tuple[int, int], ...], order: tuple[int, ...]
) -> WrongPhase:
    """Return the hypothesis for a meter's rows, which are kind × phase."""
    model = screen.model
    is_read = (rows >= 0) & (rows < len(model.source))
    first = np.take_along_axis(rows, is_read.argmax(axis=1)[:, None], 1)[is_read.any(axis=1), 0]
    table, element, side = model.place_of(first[-1])  # a power or a current, if it has one
    surcharge = PRIORS.rare if side else 0.0  # the wiring of a substation is checked
    return WrongPhase(
        base_penalty=screen.penalty + PRIORS.wrong_phase + surcharge,
        table=table,
        element=element,
        readings=model.readings_at(first[::-1]),
        order=order,
        moves=moves,
        side=side,
    )


def _of_three_phases(screen: Screen, table: Ints) -> Iterator[Candidate]:
    """Yield the best other order of each meter's values, with its voltages or without."""
    fit, problem = screen.fit, screen.fit.problem
    table = np.where(np.all(problem.active[table] & (table >= 0), 2, keepdims=True), table, -1)
    has_voltages = table[:, _IS_VOLTAGE].max(axis=(1, 2), keepdims=True) >= 0
    powers = np.where(has_voltages & ~_IS_VOLTAGE[:, None], table, -1)
    cases = [(order, meters) for order in _ORDERS for meters in (table, powers)]
    rows = np.vstack([meters.reshape(len(table), -1) for _, meters in cases])
    sources = [meters[..., np.argsort(order)].reshape(len(table), -1) for order, meters in cases]
    errors = problem.values[rows] - _moved(screen.snapshot, rows, np.vstack(sources))[0]
    angles = is_angle(screen.model.function.kind[rows])
    effects = screen.of_readings(rows, np.where(angles, wrap_angle(errors), errors))
    least = screen.near(screen.penalty + PRIORS.wrong_phase)
    tested = {passed.number: passed for passed in screen.test([effects], least, is_known=True)}

    # A neighbour on the wrong phase too spoils that test, but not the fit of rejected readings.
    left, settled = fit.residual[rows] - errors / screen.std[rows], {k % len(table) for k in tested}
    fits = left**2 < causes.FITS_WITHIN**2 * np.abs(fit.variance[rows])
    explained = np.sum(fits & screen.unexplained[rows] & (rows >= 0), axis=1)
    for k in np.flatnonzero(explained > 1).tolist():
        if k % len(table) not in settled:
            tested[k] = Passed(k, np.ones(1), np.nan, *row_of(effects, k))

    best: dict[int, tuple[float, Candidate]] = {}
    for k, passed in tested.items():
        (order, meters), meter = cases[k // len(table)], k % len(table)
        wrong = _wrong_phase(screen, meters[meter], _moves(screen, table[meter], order), order)
        rarities = int(all(a != b for a, b in enumerate(order))) + (meters is powers)
        wrong = wrong._with(base_penalty=wrong.penalty + PRIORS.rarer_form * rarities)
        gain = np.nan_to_num(passed.saving, nan=explained[k] * screen.worth) - wrong.penalty
        if meter not in best or gain > best[meter][0]:  # its orders differ by little, or one leads
            best[meter] = gain, passed.candidate(wrong)
    yield from (candidate for _, candidate in best.values())


def _moves(screen: Screen, rows: Ints, order: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    """Return the moves of the phases that have a reading, the most loaded first."""
    is_read = screen.snapshot.readings[rows] & (rows >= 0)
    load = is_flow(np.array(Kind)) @ (screen.fit.problem.values[rows] * is_read) ** 2
    phases = np.argsort(-load, kind="stable").tolist()
    return tuple((a, order[a]) for a in phases if order[a] != a and is_read[:, a].any())
