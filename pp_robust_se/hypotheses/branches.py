"""A branch of a loop that is really open, or a branch whose impedance is wrong."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Mask
from ..bad_data.snapshot import Change, Snapshot
from ..model.origin import Editor
from ..model.quantities import Kind
from ..priors import PRIORS
from .hypothesis import Candidate, Namer, OfBranch, Words
from .screen import Passed, Screen

LARGEST_FACTOR = 12.0  # on an impedance: a slipped decimal point. Beyond it the branch is open.
SEVERAL = 2.1  # rejections: more than one device can account for


@dataclass(frozen=True, kw_only=True)
class OpenBranch(OfBranch):
    """A branch is open: at this `bus`, or else at both ends."""

    kind = "really_open"
    bus: int | None = None

    @property
    def penalty(self) -> float:
        is_one_end = self.bus is not None and self.table != "trafo3w"
        return self.base_penalty + PRIORS.rarer_form * is_one_end

    def change(self, snapshot: Snapshot) -> Change:
        branches, model = self.branches(snapshot), snapshot.model
        if self.bus is not None:
            branches = branches[(model.equipment.buses[branches] == self.bus).any(axis=1)]
        closed = model.function.network.admittance[branches]
        admittance = np.zeros_like(closed)
        if self.bus is not None and self.table != "trafo3w" and len(branches):
            side = int(model.equipment.buses[branches[0], 1] == self.bus)
            admittance[:, 1 - side, 1 - side] = _idling(closed, side)
        return Change(branches=branches, admittance=admittance)

    def variants(self, snapshot: Snapshot) -> list[Self]:
        if self.table not in ("line", "trafo") or snapshot.model.function.network.phases > 1:
            return []
        buses = snapshot.model.equipment.buses[self.branches(snapshot)].ravel().tolist()
        return [self._with(bus=bus) for bus in (None, *buses) if bus != self.bus]

    def edit(self, net: Editor) -> None:
        net.open(self.table, self.element, self.bus)

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        state = "open" if self.bus is None else f"open at {name('bus', self.bus)}"
        statement = f"{subject} is closed in the model, but the readings fit it {state}"
        return Words(f"Open {subject}", statement, f"{subject} was {state}")


@dataclass(frozen=True, kw_only=True)
class WrongImpedance(OfBranch):
    """A branch has another impedance, and its parameter is the log of the factor on that.

    A wrong length also scales a line's charging; wrong data for each km do not.
    """

    kind, can_pass, spreads = "impedance", False, (PRIORS.log_factor,)
    is_length: bool = True

    def change(self, snapshot: Snapshot) -> Change:
        branches, network = self.branches(snapshot), snapshot.model.function.network
        admittance = network.lengthened(np.array(self.parameters), branches)
        if not self.is_length:
            admittance -= network.charging[branches] * np.expm1(self.parameters[0])
        return Change(branches=branches, admittance=admittance)

    def with_parameters(self, parameters: Floats) -> Self:
        limit = np.log(LARGEST_FACTOR)
        return super().with_parameters(parameters.clip(-limit, limit))

    def variants(self, snapshot: Snapshot) -> list[Self]:
        has_charging = snapshot.model.function.network.charging[self.branches(snapshot)].any()
        return [self._with(is_length=not self.is_length)] if has_charging else []

    def edit(self, net: Editor) -> None:
        net.scale_impedance(self.table, self.element, self.sizes["factor"], self.is_length)

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        size = f"{self.sizes['factor']:.3g} times its impedance"
        statement = f"the readings fit {subject} with {size}"
        return Words(f"Correct the data of {subject}", statement, f"{subject} had {size}")

    @property
    def sizes(self) -> dict[str, float]:
        return {"factor": float(np.exp(self.parameters[0]))}


def propose(screen: Screen) -> Iterator[Candidate]:
    """Screen each branch with its P and Q free first, since the fit may have hidden its flow."""
    network, penalty = screen.model.function.network, screen.penalty + PRIORS.switch_or_tap
    effects = screen.of_transfers(network.ends, network.end_numbers)
    may_be_open = ~(carries_power(screen.snapshot, screen.fit.rejected) | network.is_spur)
    several = SEVERAL * screen.penalty
    found = list(screen.test(effects, np.where(may_be_open, screen.near(penalty), several)))
    yield from _open(screen, [passed for passed in found if may_be_open[passed.number]], penalty)
    large = [passed for passed in found if passed.saving > several]
    yield from _impedances(screen, large, screen.penalty + PRIORS.free_value)


def _open(screen: Screen, transfers: list[Passed], penalty: float) -> Iterator[Candidate]:
    equipment, network = screen.model.equipment, screen.model.function.network
    found = {passed.number: passed for passed in transfers if not passed.is_linear}
    # Where the state stays, so does the flow that the opening takes away.
    if still := [passed.number for passed in transfers if passed.is_linear]:
        column = np.array(still)[:, None]
        effects = [screen.of_admittances(column, -network.admittance[column])]
        found |= {still[p.number]: p for p in screen.test(effects, screen.near(penalty), True)}
    branches: Ints = np.array([*found], int)
    for k in branches[network.in_loops(branches)] if found else ():  # any other is a switching
        table, element = equipment.of(k)
        bus = int(equipment.buses[k].max()) if table == "trafo3w" else None
        opened = OpenBranch(base_penalty=penalty, table=table, element=element, bus=bus)
        yield found[k].candidate(opened)


def _impedances(screen: Screen, transfers: list[Passed], penalty: float) -> Iterator[Candidate]:
    network, found = screen.model.function.network, dict[int, tuple[Passed, float]]()
    for passed in transfers:
        voltage = screen.voltage[network.ends[passed.number]]
        power = voltage * np.conj(network.admittance[passed.number] @ voltage)
        if abs(flow := power[: network.phases].mean()) > 0:
            amount = -(passed.amounts @ [1, 1j] / flow).real
            found[passed.number] = passed._replace(is_linear=False), amount
    branches = np.arange(len(network.ends))[:, None]
    effects = screen.of_admittances(branches, network.by_log_factor()[:, None])
    found |= {p.number: (p, p.amounts[0]) for p in screen.test([effects], penalty)}
    for k, (passed, amount) in found.items():
        table, element = screen.model.equipment.of(k)
        if passed.is_linear:  # the flow changes by the factor
            factor = 1 / (1 - amount) if amount < 1 else np.inf
        else:  # the amount only gives a start
            factor = (1 + abs(amount)) ** np.sign(amount)
        if table in ("line", "trafo", "impedance") and 1 / LARGEST_FACTOR < factor < LARGEST_FACTOR:
            wrong = WrongImpedance(base_penalty=penalty, table=table, element=element)
            yield passed.candidate(wrong.with_parameters(np.log([factor])))


def impedance_effects(screen: Screen, branches: Ints) -> sp.csr_array:
    """Return the effect of the log of a factor on each of these that is a branch of the grid."""
    network = screen.model.function.network
    branches = branches[network.is_in_grid[network.ends[branches, -1]]]
    return screen.of_admittances(branches[:, None], network.by_log_factor(branches)[:, None])


def carries_power(snapshot: Snapshot, rejected: Mask) -> Mask:
    """Return the branches whose own meters rule out that they are open."""
    model, problem = snapshot.model, snapshot.problem
    network = model.function.network
    admittance, branch = network.two_ports, model.incidence.flow_end // network.width
    rows = np.flatnonzero(problem.active & (branch >= 0) & ~model.function.reads[Kind.IA])
    idling, branch = 1.5 * np.abs(_idling(admittance, 1)), branch[rows]
    is_live = np.abs(problem.values[rows]) > 5 * problem.std[rows] + idling[branch]
    votes = (2.0 - rejected[rows]) * is_live  # one rejected meter may be bad
    return np.bincount(branch, votes, len(admittance)) > 1


def _idling(admittance: Complexes, side: int) -> Complexes:
    """Return what two-ports that are open at this side draw at the other, such as charging."""
    far = admittance[:, side, side]
    through = admittance[:, 0, 1] * admittance[:, 1, 0] / np.where(far == 0, 1, far)
    return admittance[:, 1 - side, 1 - side] - through
