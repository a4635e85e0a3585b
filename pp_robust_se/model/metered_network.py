"""A metered grid without its values: everything that stays the same from snapshot to snapshot."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Mask, Texts
from ..solver.problem import Problem
from ..solver.sparse import owners, rows_of, selection, stacked, with_entries
from .equipment import Equipment, Shunts
from .function import MeasurementFunction
from .incidence import Incidence
from .network import Network
from .origin import Origin
from .quantities import Kind, is_flow
from .sequences import transfer
from .shares import Division


class Role(IntEnum):
    READING = 0  # a row of net.measurement
    PSEUDO = 1  # a pseudo-measurement from the net's tables
    ZERO = 2  # a place where no power is drawn
    IMPEDANCE = 3  # what the net says of an impedance, under a model tolerance
    BALANCE = 4  # a symmetric load draws the same on this phase as on phase a
    TERM = 5  # without a value: a part of another row, or what a meter would read on another phase
    SOURCE = 6  # the grid above a source is nearly balanced
    COMMON = 7  # the forecasts of one table, on one feeder or on all, are right on average
    SLACK = 8  # a further slack of its area is at the angle that the net gives it
    LAST = 9  # what a tracker has last estimated here; without a tracker's value it is not in use


class Scope(IntEnum):
    """What a row's `target` counts."""

    VOLTAGE = 0  # a busbar
    BRANCH_END = 1
    BUSBAR = 2
    ELEMENT = 3
    NODE = 4
    OWN = 5  # nothing: the row brings its own coefficients
    COUPLER = 6  # a side of a closed bus-bus switch
    UNMETERED = 7  # what a node draws beyond the meters on all its elements


@dataclass(frozen=True)
class Meters:
    """One entry for each row of h. The readings come first."""

    role: Ints
    is_pseudo: Mask  # a pseudo-measurement: from the net's tables, or a reading marked as one
    scope: Ints
    target: Ints
    is_total: Mask  # of three phases; its target is that of phase a
    per_unit: Floats  # times a value in the user's unit
    std: Floats  # per unit; 0 is exact, and inf is switched off
    given: Floats  # the value of a row that is no reading
    load_sign: Floats  # 1 for a row on a bus or a load, −1 on a generator, else 0
    node_share: Floats  # how much of the power drawn at its node the row counts: 1, −1 or 0
    shunt: Floats  # at 1 pu: the shunts on a bus reading's busbar, or what a forecast leaves out
    with_shunts: bool  # whether bus readings count that
    feeds: Mask  # a bus reading where the net has generation
    idle: Mask  # a bus reading where the net has no load or generation
    rating: Floats  # the largest plausible power of a metered element; 0 if that is not known
    covered_by: sp.csr_array  # rows × readings: a virtual row yields to any that has a value
    fed_ends: sp.csr_array  # rows × branch ends: those that a row on a coupler counts

    @cached_property
    def on_bus(self) -> Mask:
        """The rows that count the power of a busbar."""
        return self.scope == Scope.BUSBAR

    @cached_property
    def site(self) -> Ints:
        """The same for the rows that measure one place and phase."""
        return 2 * (len(Scope) * self.target + self.scope) + self.is_total

    def with_rows_at(self, nodes: Ints, role: Role, std: Floats | float) -> "Meters":
        """One more for each of these nodes, that is no reading."""
        given: dict[str, Any] = {
            "role": role,
            "scope": Scope.NODE,
            "target": nodes,
            "std": std,
            "per_unit": 1.0,
        }
        given["is_pseudo"] = role == Role.COMMON
        longer: dict[str, Any] = {
            name: np.append(array, np.full(len(nodes), given.get(name, 0), array.dtype))
            for name, array in self._arrays().items()
        }
        uncovered = selection(np.full(len(nodes), -1), self.covered_by.shape[1])
        longer["covered_by"] = stacked([self.covered_by, uncovered])
        return replace(self, **longer, fed_ends=stacked([self.fed_ends, uncovered]))

    def _arrays(self) -> dict[str, np.ndarray]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: array for name, array in given.items() if isinstance(array, np.ndarray)}


@dataclass(frozen=True)
class MeteredNetwork:
    function: MeasurementFunction
    meters: Meters
    division: Division
    source: Ints  # the position in net.measurement of each reading
    buses: Ints  # the index of net.bus, with an entry for each phase
    node_of_bus: Ints  # likewise; −1 where a bus is not energised
    equipment: Equipment
    shunts: Shunts
    directions: Floats  # by node, over a usual std_dev: + with loads alone, − with generators alone
    capacity: Floats  # nodes × (draw, feed): the most that is plausible; inf if that is not known
    std: Floats  # that the fit works with
    flow_std: Floats  # by node: the median std_dev of powers and currents at its voltage level
    elements: tuple[Texts, Ints, Ints]  # the table, index and node of each target in that scope
    origin: Origin
    dead_std: Floats  # by row of net.measurement: of those that must read zero here; else inf
    on_phases: Ints | None = None  # readings × 3: the row of the same quantity on each; else −1
    loosening: Floats | float = 1.0  # by row: `std` over what was declared
    turning: tuple[tuple[int, float], ...] = ()  # slacks that turn with the phasors, with angles
    has_loose_ratios: bool = False  # whether every transformer's ratio is a free value

    @cached_property
    def row_of(self) -> Ints:
        """The row of each reading in net.measurement; −1 if it has none."""
        rows = np.full(len(self.dead_std), -1)
        rows[self.source] = np.arange(len(self.source))
        return rows

    def positions_of(self, rows: Ints) -> Ints:
        """Return the positions in net.measurement of those of these rows that are readings."""
        return self.source[rows[rows < len(self.source)]]

    def readings_at(self, rows: Ints) -> tuple[int, ...]:
        return tuple(self.positions_of(rows).tolist())

    @cached_property
    def bus_of_node(self) -> Ints:
        """The first bus of each node, or −1 for an inner node."""
        bus = np.full(self.function.network.size + 1, -1)
        bus[self.node_of_bus[::-1]] = self.buses[::-1]
        return bus[:-1]

    @cached_property
    def tolerance(self) -> float:
        """The relative standard deviation that is allowed on every impedance."""
        return float(self.std[self.meters.role == Role.IMPEDANCE].max(initial=0.0))

    @cached_property
    def drop_per_std(self) -> Floats:
        """The voltage drop that a value of one std_dev would cause; 0 for an angle."""
        matrix, kind = self.function.coefficients, self.function.kind
        on_nodes = np.abs(matrix.data) ** 2 * (matrix.indices < self.function.network.size)
        admittance = np.sqrt(np.add.reduceat(on_nodes, matrix.indptr[:-1]))
        telling = is_flow(kind) & (np.add.reduceat(on_nodes > 0, matrix.indptr[:-1], dtype=int) > 1)
        per_unit = np.where(telling, 1 / np.where(telling, admittance, 1.0), kind == Kind.V)
        return np.where(self.meters.role == Role.LAST, 0.0, self.std * per_unit)

    def turn_at(self, x: Floats) -> Floats:
        """Return the angle by which each node has turned with its slack, in the state x."""
        network = self.function.network
        turn = np.zeros(network.size)
        for slack, given in self.turning:
            turn[network.areas == network.areas[slack]] = x[2 * slack] - given
        return turn

    def voltages_at(self, x: Floats) -> Floats:
        """Return nodes × (angle, magnitude), with the slacks at their given angles."""
        voltages = self.function.states.coordinates(x)[: self.function.network.size].copy()
        voltages[:, 0] -= self.turn_at(x)
        return voltages

    def without_common_errors(self, x: Floats) -> Floats:
        """Return the state in which each forecast's row reads the power itself."""
        first, x = self.function.states.nodes + self.division.shares, x.copy()
        x[2 * first :][: np.count_nonzero(self.meters.role == Role.COMMON)] = 0.0
        return x

    @cached_property
    def is_reading(self) -> Mask:
        return self.meters.role == Role.READING

    @cached_property
    def is_fallible(self) -> Mask:
        """All but the rows that state a prior, which never count as bad."""
        return self.meters.role <= Role.ZERO

    @cached_property
    def std_classes(self) -> Ints:
        """A number that the rows on buses and elements share with those of about the same `std`."""
        classes, rows = np.zeros(len(self.std), np.int64), self.meters.load_sign != 0
        classes[rows] = np.unique(np.log2(self.std[rows]).round(), return_inverse=True)[1]
        return classes

    @cached_property
    def incidence(self) -> Incidence:
        function, meters = self.function, self.meters
        end = np.where(meters.scope == Scope.BRANCH_END, meters.target, -1)
        where = (function.terminal, function.network.ends, function.coefficients)
        return Incidence(end, meters.node_share, meters.fed_ends, *where)

    def with_admittances(self, branches: Ints, admittance: Complexes) -> "MeteredNetwork":
        """The same rows and states, with other two-ports in these branches."""
        function, network = self.function, self.function.network
        changed, charging = network.admittance.copy(), network.charging.copy()
        changed[branches] = admittance
        charging[branches] *= transfer(admittance)[:, None, None] != 0
        change = self.incidence.to_coefficients @ (changed - network.admittance).ravel()
        data = function.coefficients.data + change
        return self._with(replace(network, admittance=changed, charging=charging), data)

    def with_end_ratios(self, branches: Ints, ratios: Complexes) -> "MeteredNetwork":
        """Return the model in which the ammeters on these lines lie behind these ideal ratios.

        Its admittances must have those ratios already. A power is the same on both sides of one.
        """
        function, network = self.function, self.function.network
        on_line = self.equipment.table[branches] == "line"
        if (ratios[on_line] == 1).all():
            return self
        end_ratios = np.ones(network.ends.shape, complex)
        end_ratios[branches[on_line]] = ratios[on_line]
        of_row = np.append(end_ratios, 1.0)[self.current_ends]
        data = function.coefficients.data / of_row.conj()[owners(function.coefficients.indptr)]
        return self._with(replace(network, end_ratios=end_ratios), data)

    @cached_property
    def current_ends(self) -> Ints:
        """For each row that reads a current on a line, its branch end; else −1."""
        end, is_line = self.incidence.flow_end, np.append(self.equipment.table == "line", False)
        on_line = is_line[end // self.function.network.width]
        return np.where(self.function.reads_current & on_line, end, -1)

    def with_shunt_steps(self, chosen: Ints, steps: Floats) -> "MeteredNetwork":
        """Return the same rows and states, with so many steps of these shunts."""
        function, shunts, network = self.function, self.shunts, self.function.network
        step, shunt, data = shunts.step.copy(), network.shunt.copy(), function.coefficients.data + 0
        step[chosen] = steps
        change, seen = (step - shunts.step) * shunts.admittance, rows_of(shunts.seen, chosen)
        np.add.at(shunt, shunts.nodes, change[:, None])
        entries = self.incidence.entries(seen.indices, function.terminal[seen.indices])
        np.add.at(data, entries, seen.data * change[chosen][owners(seen.indptr)])
        return self._with(replace(network, shunt=shunt), data, shunts=replace(shunts, step=step))

    def _with(self, network: Network, entries: Complexes, **changes: Any) -> "MeteredNetwork":
        coefficients = with_entries(self.function.coefficients, entries)
        function = replace(self.function, network=network, coefficients=coefficients)
        changed = replace(self, function=function, **changes)
        kept = ("incidence", "no_load_state", "current_ends")
        vars(changed).update({name: getattr(self, name) for name in kept})
        return changed

    @cached_property
    def no_load_state(self) -> Floats:
        network = self.function.network
        return self.state_at(network.no_load_angles, np.ones(network.size))

    def state_at(self, angles: Floats, magnitudes: Floats) -> Floats:
        """The state with these node voltages, but for the slack angles, which are given."""
        network, angles = self.function.network, angles.copy()
        angles[network.references] = network.reference_angles
        return self.function.states.from_voltages(angles, magnitudes)

    def problem(self, values: Floats) -> Problem:
        """One snapshot. `values` follows net.measurement, in its units; NaN is missing."""
        meters, count = self.meters, len(self.source)
        y = meters.given.copy()
        y[:count] = values[self.source] * meters.per_unit[:count]
        active = np.isfinite(y) & np.isfinite(meters.std)
        active &= meters.covered_by @ active[:count].astype(float) == 0
        # Some systems mark a fault with the largest float, whose square would overflow.
        largest = np.maximum(1e9 * self.std, 1e6)
        y = np.where(active, np.clip(y, -largest, largest), 0.0)
        # Noise can take a current of zero below zero, where no magnitude can follow it.
        y[self.function.reads[Kind.I] & (y < 0) & (y > -5 * self.std)] = 0.0
        fixed = self.function.states.fixed
        return Problem(self.function, y, self.std, active, meters.std == 0, fixed)

    def place_of(self, row: int) -> tuple[str, int, str]:
        """A reading's table, element and side."""
        scope = self.meters.scope[row]
        target = self.meters.target[row]
        network = self.function.network
        if scope == Scope.BRANCH_END:
            branch, side = divmod(target // network.phases, 2)
            table, element = self.equipment.of(branch)
            return table, element, f"at bus {self.equipment.buses[branch, side]}"
        if scope == Scope.COUPLER:
            return "switch", self.origin.coupler_at(target // 2), ""
        if scope == Scope.ELEMENT:
            return str(self.elements[0][target]), int(self.elements[1][target]), ""
        return "bus", int(self.buses[target]), ""

    def on_buses(self, by_node: np.ndarray) -> np.ndarray:
        """Node values for each bus; NaN where it is not energised."""
        return np.concatenate([by_node, np.full((1, *by_node.shape[1:]), np.nan)])[self.node_of_bus]

    def buses_at(self, nodes: Mask) -> list[int]:
        phases = self.function.network.phases
        if not nodes.any():
            return []
        chosen = np.append(nodes, False)[self.node_of_bus].reshape(-1, phases)
        return self.buses[::phases][chosen.any(axis=1)].tolist()
