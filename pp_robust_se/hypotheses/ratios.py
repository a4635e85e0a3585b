"""The general error of branches: an ideal complex ratio at their ends.

At one end it says that a branch does not obey its equations, as with a wrong tap, impedance or
connection. The same ratio on several ends at one bus gives those a voltage of their own, as on a
second busbar. A named error is a special case, and wins by its lower penalty wherever it fits.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints
from ..bad_data.snapshot import Change, Snapshot
from ..errors import listing
from ..model.metered_network import MeteredNetwork
from ..model.origin import Editor
from ..priors import PRIORS
from ..solver.residuals import Fit
from ..solver.sparse import product, stacked
from .branches import LARGEST_FACTOR, OpenBranch, WrongImpedance, carries_power
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import Screen

_TABLES = ("line", "trafo", "trafo3w", "impedance")
_MOST_ENDS = 10  # at one bus, whose every subset is tested; the most suspicious are taken

Branch = tuple[str, int]  # a table and an index


@dataclass(frozen=True, kw_only=True)
class FreeRatio(Hypothesis):
    """These `branches` see the voltage of the `bus` times a ratio.

    Its parameters are the log of its magnitude, and its angle.
    """

    kind, is_general, spreads = "unexplained_branch", True, (PRIORS.tap_error, PRIORS.usual_drop)
    bus: int
    branches: tuple[Branch, ...]
    factor: float = field(default=np.nan, compare=False)  # on an impedance, that gives its flow

    @property
    def form(self) -> Hashable:
        return self.bus, self.branches

    @property
    def ratio(self) -> complex:
        return complex(np.exp(complex(*self.parameters)))

    def change(self, snapshot: Snapshot) -> Change:
        network, ends = snapshot.model.function.network, self._ends(snapshot)
        ratios = np.where(_at_end(ends, network.phases), self.ratio, 1.0)
        admittance = ratios.conj()[:, :, None] * network.admittance[ends // 2] * ratios[:, None]
        return Change(branches=ends // 2, admittance=admittance)

    def as_fitted(self, snapshot: Snapshot, fit: Fit) -> Self:
        given, change = snapshot.as_read.model.function.network, self.on(snapshot)
        voltage = snapshot.model.function.voltages(fit.iterate.x)[given.ends[change.branches[0]]]
        before, now = given.admittance[change.branches[0]] @ voltage, change.admittance[0] @ voltage
        return self._with(factor=float((np.vdot(now, before) / (np.vdot(now, now) + 1e-300)).real))

    def variants(self, snapshot: Snapshot) -> Sequence[Hypothesis]:
        """Return the names that may fit. A large error shows its name only once it is fitted."""
        branches, network = self._ends(snapshot) // 2, snapshot.model.function.network
        base, table, element = self.base_penalty - PRIORS.unnamed_ratio, self.table, self.element
        names: list[Hypothesis] = []
        if table == "trafo3w":
            return names
        if 1 / LARGEST_FACTOR < self.factor < LARGEST_FACTOR:
            wrong = WrongImpedance(
                base_penalty=base + PRIORS.free_value, table=table, element=element
            )
            names.append(wrong.with_parameters(np.log([self.factor])))
        is_idle = not carries_power(snapshot, snapshot.readings)[branches].any()
        if is_idle and network.in_loops(branches).all():
            penalty = base + PRIORS.switch_or_tap
            names.append(OpenBranch(base_penalty=penalty, table=table, element=element))
        return names

    def edit(self, net: Editor) -> None:
        net.add_ratio(self.bus, self.branches, self.ratio)

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        return Words(
            f"Check the data and the connections of {subject}",
            f"the readings fit {subject} only with {self._mismatch} between its ends that the "
            "model does not have",
            f"{subject} did not behave as modelled",
        )

    @property
    def _mismatch(self) -> str:
        return f"{abs(self.ratio) - 1:+.2%} and {np.degrees(self.parameters[1]):+.2f}°"

    def _ends(self, snapshot: Snapshot) -> Ints:
        ends = _ends_at(snapshot, self.bus)
        return np.array([ends[branch] for branch in self.branches if branch in ends], int)


class BusSplit(FreeRatio):
    """As a rule, no power passes to the second busbar. Else it has some of the bus's elements."""

    kind = "bus_split"

    def misfit(self, snapshot: Snapshot, fit: Fit) -> float:
        model, ends = snapshot.model, self._ends(snapshot)
        network = model.function.network_at(fit.iterate.x)
        ends, voltage = network.on_phases(ends[:, None]), model.function.voltages(fit.iterate.x)
        currents = (network.end_currents[ends.ravel()] @ voltage).reshape(ends.shape).sum(axis=0)
        std = model.flow_std[network.ends.flat[ends[0]]] * snapshot.noise.max()
        return min(float(np.mean(np.abs(currents / std) ** 2)) / len(ends), PRIORS.moved_elements)

    def misplacement(self, snapshot: Snapshot, fit: Fit) -> Floats:
        """If power passes, two errors of the branches there may do the same. The bus or one of its
        neighbours is then off by the ratio."""
        network = snapshot.as_read.model.function.network
        branches = [end // 2 for end in _ends_at(snapshot, self.bus).values()]
        is_near = np.isin(np.arange(network.size), network.ends[branches])
        chance = PRIORS.mistaken_split * (self.misfit(snapshot, fit) > PRIORS.ambiguous_within)
        return np.outer(chance * is_near, np.square(self.parameters[::-1]))

    def variants(self, snapshot: Snapshot) -> list[Self]:
        present = _ends_at(snapshot, self.bus)
        others = [tuple(sorted({*self.branches} ^ {branch})) for branch in present]
        return [self._with(branches=each) for each in others if 1 < len(each) < len(present)]

    def words(self, name: Namer) -> Words:
        station, together = name("bus", self.bus), listing(name(*each) for each in self.branches)
        return Words(
            f"Check the busbars and couplers of {station}",
            f"{together} have a voltage of their own there, {self._mismatch} from the rest",
            f"{station} was split, with {together} on a busbar of their own,",
        )


def propose(screen: Screen) -> Iterator[Candidate]:
    model, penalty = screen.model, screen.penalty + PRIORS.unnamed_ratio
    buses = _bus_of_ends(model)
    ends = (2 * np.arange(len(buses)) + (buses[:, 0] < 0))[buses.max(axis=1) >= 0]
    found = screen.test(_effects(screen, ends), penalty) if len(ends) else ()
    suspicion = np.zeros(len(buses))
    for passed in found:
        branch = ends[passed.number] // 2
        suspicion[branch], (table, element) = passed.saving, model.equipment.of(branch)
        bus, branches = int(buses.flat[ends[passed.number]]), ((table, element),)
        ratio = FreeRatio(
            base_penalty=penalty, table=table, element=element, bus=bus, branches=branches
        )
        yield passed.candidate(ratio.with_parameters(passed.amounts))
    # Each branch of a split explains a part of it.
    for bus in {*buses[suspicion > 0].ravel().tolist()} - {-1}:
        if len(at_bus := np.flatnonzero(buses == bus)) > 2:
            at_bus = at_bus[np.argsort(-suspicion[at_bus // 2], kind="stable")]
            yield from _split(screen, bus, at_bus, screen.penalty + PRIORS.split)


def _split(screen: Screen, bus: int, ends: Ints, penalty: float) -> Iterator[Candidate]:
    """Yield the set of ends whose common ratio saves most. Their effects add up."""
    count = min(len(ends), _MOST_ENDS)
    effects = _effects(screen, ends[:count])
    sets = np.arange(2**count)[:, None] >> np.arange(count) & 1
    sets = sets[(sets.sum(axis=1) > 1) & (sets.sum(axis=1) < len(ends))]
    (b,), (normal,), _ = screen.equations(stacked(effects), 1)
    b = sets @ b.reshape(2, count).T
    normal = np.einsum(
        "absj,sj->sab", sets @ normal.reshape(2, count, 2, count).swapaxes(1, 2), sets
    )
    normal += np.diag(np.power(BusSplit.spreads, -2.0))
    savings = np.einsum("sa,sab,sb->s", b, np.linalg.inv(normal), b)
    if screen.at_learnt_noise(savings).max() < penalty:
        return
    best = sets[savings.argmax()]
    # The others make the same split, and only the balances tell which half is the bus itself.
    halves = np.array(
        [best, 1 - best] if 1 < len(ends) - best.sum() <= count - best.sum() else [best]
    )
    together = sp.csr_array(1.0 * halves)
    for passed in screen.test([product(together, each) for each in effects], penalty):
        chosen = ends[:count][halves[passed.number] > 0]
        branches = tuple(sorted(map(screen.model.equipment.of, chosen // 2)))
        split = BusSplit(base_penalty=penalty, table="bus", element=bus, bus=bus, branches=branches)
        yield passed._replace(is_linear=False).candidate(split.with_parameters(passed.amounts))


def _effects(screen: Screen, ends: Ints) -> list[sp.csr_array]:
    """Return the effects of the magnitude, and of the angle, of a ratio at each of these ends."""
    network = screen.model.function.network
    admittance, at_end = network.admittance[ends // 2], _at_end(ends, network.phases)
    on_voltage: Complexes = admittance * at_end[:, None]
    on_current: Complexes = admittance * at_end[:, :, None]
    changes = on_voltage + on_current, 1j * (on_voltage - on_current)
    return [screen.of_admittances(ends[:, None] // 2, change[:, None]) for change in changes]


def _at_end(ends: Ints, phases: int) -> np.ndarray:
    return np.arange(2 * phases) // phases == ends[:, None] % 2


def _bus_of_ends(model: MeteredNetwork) -> Ints:
    """Return branches × 2: the first bus of each end's node; −1 where no ratio can stand."""
    network = model.function.network
    buses = model.bus_of_node[network.ends[:, :: network.phases]]
    return np.where(np.isin(model.equipment.table, _TABLES)[:, None], buses, -1)


def _ends_at(snapshot: Snapshot, bus: int) -> dict[Branch, int]:
    """Return the end of each branch there, numbered as in the balanced network."""
    model, memo = snapshot.as_read.model, snapshot.as_read.memo
    if (key := (_ends_at, bus)) not in memo:
        network, node = model.function.network, model.node_of_bus[model.buses == bus][0]
        ends = np.flatnonzero(network.ends[:, :: network.phases] == node).tolist()
        found = {model.equipment.of(end // 2): end for end in ends}
        memo[key] = {branch: end for branch, end in found.items() if branch[0] in _TABLES}
    return memo[key]
