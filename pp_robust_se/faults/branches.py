"""A branch that is really open, or whose impedance is wrong."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Complexes, Floats, Ints, Mask
from ..findings import ModelError
from ..model.metered_network import MeteredNetwork
from ..model.rows import Kind
from ..settings import SETTINGS
from .fault import Fault, Nominee
from .screen import Passed, Screen


@dataclass(frozen=True, eq=False, kw_only=True)
class _OfBranch(Fault):
    is_of_model = True
    model: MeteredNetwork
    branch: int  # its number in that model, which stays when `branches` is renumbered


@dataclass(frozen=True, eq=False, kw_only=True)
class OpenBranch(_OfBranch):
    side: int | None = None  # if it is open at that end alone

    def at(self, side: int | None) -> "OpenBranch":
        closed = self.model.function.network.admittance[[self.branch]]
        admittance = np.zeros_like(closed)
        if side is not None:
            admittance[:, 1 - side, 1 - side] = _idling(closed, side)
        price = self.price + SETTINGS.one_end_price * ((side is not None) - (self.side is not None))
        return replace(self, admittance=admittance, side=side, price=price)

    def variants(self) -> list[Fault]:
        is_balanced = self.model.function.network.phases == 1
        if self.model.equipment.of(self.branch)[0] not in ("line", "trafo") or not is_balanced:
            return []
        return [self.at(side) for side in (None, 0, 1) if side != self.side]

    def as_model_error(self, x: Floats) -> ModelError:
        table, element = self.model.equipment.of(self.branch)
        buses = self.model.equipment.buses[self.branch].tolist()
        bus = max(buses) if table == "trafo3w" else None if self.side is None else buses[self.side]
        return open_error(table, element, bus)


def open_error(table: str, element: int, bus: int | None) -> ModelError:
    where = "" if bus is None else f" at bus {bus}"
    statement = f"{table} {element} is closed in the model, but the readings fit it open{where}"
    return ModelError(
        "really_open", f"Open {table} {element}", statement, table, element, ("open", bus)
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class WrongImpedance(_OfBranch):
    """A wrong length also scales a line's charging; wrong data for each km do not."""

    log_factor: float = 0.0
    is_length: bool = True

    def at(self, log_factor: float, is_length: bool) -> "WrongImpedance":
        limit, network = np.log(SETTINGS.largest_impedance_factor), self.model.function.network
        log_factor = float(np.clip(log_factor, -limit, limit))
        admittance = network.lengthened(np.array([log_factor]), np.array([self.branch]))
        if not is_length:
            admittance[0] -= network.charging[self.branch] * np.expm1(log_factor)
        price = self.price + (log_factor**2 - self.log_factor**2) / SETTINGS.usual_log_factor**2
        return replace(
            self, admittance=admittance, log_factor=log_factor, is_length=is_length, price=price
        )

    def moved(self, steps: float) -> Fault:
        return self.at(self.log_factor + SETTINGS.small_step * steps, self.is_length)

    def within_limits(self, steps: float) -> float:
        """A factor of e at a time, as a tangent holds no further."""
        limit = np.log(SETTINGS.largest_impedance_factor)
        least, most = np.clip(np.array([-limit, limit]) - self.log_factor, -1, 1)
        return float(np.clip(steps, least / SETTINGS.small_step, most / SETTINGS.small_step))

    def variants(self) -> list[Fault]:
        has_charging = self.model.function.network.charging[self.branch].any()
        return [self.at(self.log_factor, not self.is_length)] if has_charging else []

    def as_model_error(self, x: Floats) -> ModelError:
        table, element = self.model.equipment.of(self.branch)
        factor = float(np.exp(self.log_factor))
        statement = f"the readings fit {table} {element} with {factor:.3g} times its impedance"
        edit = ("length" if self.is_length else "impedance", factor)
        action = f"Correct the data of {table} {element}"
        return ModelError("impedance", action, statement, table, element, edit, factor=factor)


def nominate(screen: Screen, flag_price: float) -> Iterator[Nominee]:
    """The fit may have hidden a branch's flow, so each is first screened with P and Q free."""
    network, price = screen.model.function.network, flag_price + SETTINGS.open_price
    branches = screen.among(np.arange(len(network.ends)))
    effects = screen.of_transfers(network.ends[branches], network.end_numbers[branches])
    may_be_open = ~(_carries_power(screen) | network.is_spur)
    several_flags = SETTINGS.several_flags * flag_price
    least = np.where(may_be_open, screen.near(price), several_flags)
    found = _by_branch(screen.test(effects, least[branches]), branches)
    yield from _open(screen, [passed for passed in found if may_be_open[passed.number]], price)
    large = [passed for passed in found if passed.saving > several_flags]
    yield from _impedances(screen, branches, large, flag_price + SETTINGS.impedance_price)


def _by_branch(found: Iterator[Passed], branches: Ints) -> list[Passed]:
    return [passed._replace(number=int(branches[passed.number])) for passed in found]


def _open(screen: Screen, transfers: list[Passed], price: float) -> Iterator[Nominee]:
    model, network = screen.snapshot.as_read.model, screen.model.function.network
    found = {passed.number: passed for passed in transfers if not passed.is_linear}
    # Where the state stays, so does the flow that the opening takes away.
    if still := [passed.number for passed in transfers if passed.is_linear]:
        branches = np.array(still)[:, None]
        effects = [screen.of_admittances(branches, -network.admittance[branches])]
        found |= {still[p.number]: p for p in screen.test(effects, screen.near(price), True)}
    if not found:
        return
    branches = np.array([*found])
    for k in branches[network.in_loops(branches)]:  # any other cuts off supply: see `switching`
        fault = OpenBranch(price=price, branches=np.array([k]), model=model, branch=k)
        yield found[k].nominee(fault.at(None))


def _impedances(
    screen: Screen, branches: Ints, transfers: list[Passed], price: float
) -> Iterator[Nominee]:
    model, network = screen.snapshot.as_read.model, screen.model.function.network
    limit = SETTINGS.largest_impedance_factor
    found: dict[int, tuple[Passed, float]] = {}
    for passed in transfers:
        voltage = screen.voltage[network.ends[passed.number]]
        flow = np.mean(
            (voltage * np.conj(network.admittance[passed.number] @ voltage))[: network.phases]
        )
        if abs(flow) > 0:
            amount = -(passed.amounts @ [1, 1j] / flow).real
            found[passed.number] = passed._replace(is_linear=False), amount
    effects = screen.of_admittances(branches[:, None], network.by_log_factor()[branches, None])
    for passed in _by_branch(screen.test([effects], price), branches):
        found[passed.number] = passed, passed.amounts[0]
    for k, (passed, amount) in found.items():
        if model.equipment.of(k)[0] not in ("line", "trafo", "impedance"):
            continue
        fault = WrongImpedance(price=price, branches=np.array([k]), model=model, branch=k)
        if passed.is_linear and 1 / limit < 1 - amount < limit:  # the flow changes by that factor
            yield passed.nominee(fault.at(-np.log(1 - amount), True))
        elif not passed.is_linear and abs(amount) < limit:  # the amount only gives a start
            yield passed.nominee(fault.at(np.sign(amount) * np.log1p(abs(amount)), True))


def _carries_power(screen: Screen) -> Mask:
    """The branches whose own meters rule out that they are open."""
    model, problem = screen.model, screen.fit.problem
    network = model.function.network
    admittance, branch = network.two_ports, model.incidence.flow_end // network.width
    own = np.flatnonzero(problem.active & (branch >= 0) & ~model.function.reads[Kind.IA])
    idling, branch = 1.5 * np.abs(_idling(admittance, 1)), branch[own]
    is_live = np.abs(problem.values[own]) > 5 * screen.unit[own] + idling[branch]
    live = (2.0 - screen.fit.rejected[own]) * is_live  # one flagged meter may be bad
    return np.bincount(branch, live, len(admittance)) > 1


def _idling(admittance: Complexes, side: int) -> Complexes:
    """What two-ports that are open at this side draw at the other: charging, or magnetising."""
    far = admittance[:, side, side]
    through = admittance[:, 0, 1] * admittance[:, 1, 0] / np.where(far == 0, 1, far)
    return admittance[:, 1 - side, 1 - side] - through
