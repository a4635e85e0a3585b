"""A meter that is recorded on the wrong phase."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ..arrays import Floats, Ints, wrap_angle
from ..findings import ModelError
from ..model.metered_network import MeteredNetwork, Role, Scope
from ..model.rows import Kind
from ..model.sequences import PHASES
from ..settings import SETTINGS
from ..solver.residuals import Fit
from ..solver.sparse import row_of
from . import causes
from .fault import Fault, Nominee
from .screen import Passed, Screen

_ORDERS = list(permutations(range(3)))[1:]  # the real phase of what is recorded on a, b and c


@dataclass(frozen=True, eq=False, kw_only=True)
class WrongPhase(Fault):
    """A meter of three phases has its values `corrected`. One of a single phase is left out, and
    must read what is estimated for its `twins` on the other phase."""

    is_of_model = True
    cause = causes.WRONG_PHASE

    model: MeteredNetwork
    moves: tuple[tuple[int, int], ...]  # from the recorded phase to the real one
    twins: Ints | None = None

    @property
    def identity(self) -> tuple:
        return *super().identity, self.moves

    def misfit(self, fit: Fit) -> float:
        if self.twins is None:
            return 0.0
        std, unit = fit.problem.std[self.twins], fit.problem.std[self.rows] * fit.noise_scale
        gap = (fit.problem.values[self.rows] + fit.residual[self.twins] * std) / unit
        q = np.abs(fit.gain.row_variances[self.twins]) * (std * fit.noise_scale / unit) ** 2
        return float(np.sum(gap**2 / (1 + q) + np.log1p(q) - 1))

    def as_model_error(self, x: Floats) -> ModelError:
        row = self.rows[self.rows < len(self.model.source)][0]
        table, element, side = self.model.place_of(row)
        subject = f"the meter at {table} {element}" + f" ({side})" * bool(side)
        (recorded, real), *others = [(PHASES[a], PHASES[b]) for a, b in self.moves]
        statement = f"what {subject} records as phase {recorded} fits phase {real}"
        statement += "".join(f", and its {a} fits {b}" for a, b in others)
        action = f"Relabel {', '.join(f'{PHASES[a]} as {PHASES[b]}' for a, b in self.moves)}"
        return ModelError("wrong_phase", action, statement, table, element)


def nominate(screen: Screen, flag_price: float) -> Iterator[Nominee]:
    if screen.model.on_phases is None:
        return
    table, price = meter_table(screen), flag_price + SETTINGS.wrong_phase_price
    taken = [row for fault in screen.snapshot.faults for row in fault.rows.tolist()]
    table = table[~np.isin(table, taken).any(axis=(1, 2))]
    if len(table):
        yield from _exchanged(screen, table, price)
        yield from _moved(screen, table, price)


def meter_table(screen: Screen) -> Ints:
    """Meters × kind × phase: the row of each, or −1. A meter is the powers and currents at one
    place with the voltages there, or those voltages alone."""
    model, network = screen.model, screen.model.function.network
    assert model.on_phases is not None
    rows = np.flatnonzero(screen.snapshot.readings[: len(model.source)])
    rows = rows[model.on_phases[rows, 0] >= 0]
    meters, kind, bus = model.meters, model.function.kind[rows], model.function.terminal[rows] // 3
    place = len(Scope) * (meters.target[rows] // 3) + meters.scope[rows]
    _, first, meter = np.unique(place, return_index=True, return_inverse=True)
    table = np.full((len(first), len(Kind), 3), -1)
    table[meter, kind] = model.on_phases[rows]
    is_voltmeter, scope = kind[first] <= Kind.VA, meters.scope[rows[first]]
    voltmeter = np.full(network.size // 3, -1)
    voltmeter[bus[first[is_voltmeter]]] = np.flatnonzero(is_voltmeter)
    has_own = (
        np.bincount(
            bus[first[~is_voltmeter & (scope != Scope.BRANCH_END)]], minlength=len(voltmeter)
        )
        > 0
    )
    joins = ~is_voltmeter & (voltmeter[bus[first]] >= 0)
    joins &= (scope != Scope.BRANCH_END) | ~has_own[bus[first]]
    table[joins, : Kind.P] = table[voltmeter[bus[first[joins]]], : Kind.P]
    return table[~(is_voltmeter & has_own[bus[first]])]


def _exchanged(screen: Screen, table: Ints, price: float) -> Iterator[Nominee]:
    """Every other order of the values, with the voltages and without."""
    problem, meters = screen.fit.problem, screen.model.meters
    table = np.where(np.all(problem.active[table] & (table >= 0), 2, keepdims=True), table, -1)
    found: dict[int, list[tuple[float, Nominee]]] = {}
    is_power = np.arange(len(Kind))[:, None] >= Kind.P
    has_voltages = table[:, : Kind.P].max(axis=(1, 2), keepdims=True) >= 0
    powers = np.where(has_voltages & is_power, table, -1)
    cases = [(order, rows) for order in _ORDERS for rows in (table, powers)]
    rows = np.vstack([own[:, ::-1].reshape(len(table), -1) for _, own in cases])  # powers first
    # The row from which each takes its value.
    source = np.vstack(
        [own[:, ::-1, np.argsort(order)].reshape(len(table), -1) for order, own in cases]
    )
    sign = np.where(meters.load_sign < 0, -1.0, 1.0)  # a zero injection counts load
    right = sign[rows] * (sign * problem.values)[source]
    std = problem.std[np.where(problem.exact[rows] | problem.exact[source], rows, source)]
    errors = problem.values[rows] - right
    is_angle = np.isin(screen.model.function.kind[rows], (Kind.VA, Kind.IA))
    effects = screen.of_readings(rows, np.where(is_angle, wrap_angle(errors), errors))
    tested = {own.number: own for own in screen.test([effects], screen.near(price), is_known=True)}
    # A neighbour on the wrong phase too spoils that test, but not the fit of flagged readings.
    fit, settled = screen.fit, {number % len(table) for number in tested}
    left = (fit.residual[rows] * problem.std[rows] - errors) / screen.unit[rows]
    fits = left**2 < SETTINGS.cause_fits_within**2 * np.abs(fit.variance[rows])
    explained = np.sum(fits & screen.flagged[rows] & (rows >= 0), axis=1)
    for k in np.flatnonzero(explained > 1).tolist():
        if k % len(table) not in settled:
            tested[k] = Passed(k, np.ones(1), np.nan, *row_of(effects, k))
    for passed in tested.values():
        case, meter = divmod(passed.number, len(table))
        order, own = cases[case][0], rows[passed.number] >= 0
        is_rarer = int(all(a != b for a, b in enumerate(order))) + (cases[case][1] is powers)
        fault = WrongPhase(
            price=_price(screen, rows[passed.number, own], price)
            + SETTINGS.rarer_order_price * is_rarer,
            rows=rows[passed.number, own],
            corrected=right[passed.number, own],
            std=std[passed.number, own],
            model=screen.model,
            moves=_telling_moves(screen, table[meter], order),
        )
        saving = np.nan_to_num(passed.saving, nan=explained[passed.number] * screen.flag_worth)
        found.setdefault(meter, []).append((fault.price - saving, passed.nominee(fault)))
    for options in found.values():  # the orders of one meter differ by little, or one is far ahead
        yield min(options, key=lambda option: option[0])[1]


def _price(screen: Screen, rows: Ints, price: float) -> float:
    on_branch = (screen.model.meters.scope[rows] == Scope.BRANCH_END).any()
    return price + SETTINGS.substation_phase_price * bool(on_branch)


def _telling_moves(
    screen: Screen, rows: Ints, order: tuple[int, ...]
) -> tuple[tuple[int, int], ...]:
    """The most loaded phase first, and none that has no reading."""
    is_read = screen.snapshot.readings[rows] & (rows >= 0)
    size = np.sum((screen.fit.problem.values[rows] * is_read)[Kind.P : Kind.IA] ** 2, axis=0)
    phases = np.argsort(-size, kind="stable").tolist()
    return tuple((a, order[a]) for a in phases if order[a] != a and is_read[:, a].any())


def _moved(screen: Screen, table: Ints, price: float) -> Iterator[Nominee]:
    """A meter of a single phase, to each of the others."""
    is_term = (screen.model.meters.role[table] == Role.TERM) & (table >= 0)
    table = np.where((is_term.sum(axis=2) == 2)[:, :, None], table, -1)
    is_read = (table >= 0) & ~is_term
    is_single = is_read.any(axis=1).sum(axis=1) == 1
    table, phase = table[is_single], is_read[is_single].any(axis=1).argmax(axis=1)
    rows = table[np.arange(len(table)), :, phase]
    if not len(rows):
        return
    ones = np.ones((len(rows), 1))
    effects = [
        screen.of_readings(rows[:, [kind]], ones) for kind in Kind if (rows[:, kind] >= 0).any()
    ]
    for passed in screen.test(effects, screen.near(price)):
        k, recorded = passed.number, int(phase[passed.number])
        own = np.flatnonzero(rows[k] >= 0)[::-1]
        for real in {0, 1, 2} - {recorded} if len(own) > 1 else ():  # else it is one flag
            fault = WrongPhase(
                price=_price(screen, rows[k, own], price),
                rows=rows[k, own],
                model=screen.model,
                moves=((recorded, real),),
                twins=table[k, own, real],
            )
            yield passed.nominee(fault)
