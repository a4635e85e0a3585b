"""A metered grid without its values: everything that stays the same from snapshot to snapshot."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Mask
from ..solver.problem import Problem
from .equipment import Equipment
from .function import MeasurementFunction, with_entries
from .incidence import Incidence
from .rows import Kind
from .shares import Division


class Role(IntEnum):
    READING = 0  # a row of net.measurement
    GUESS = 1  # a pseudo-measurement from the net's tables
    ZERO = 2  # a place where no power is drawn
    IMPEDANCE = 3  # what the net says of an impedance, under a model tolerance


class Scope(IntEnum):
    """What a row's `target` counts."""

    VOLTAGE = 0  # a busbar
    BRANCH_END = 1
    BUSBAR = 2
    ELEMENT = 3
    NODE = 4


@dataclass(frozen=True)
class Meters:
    """One entry for each row of h. The readings come first."""

    role: Ints
    is_guess: Mask  # a pseudo-measurement: from the net's tables, or a reading marked as one
    scope: Ints
    target: Ints
    per_unit: Floats  # times a value in the user's unit
    std: Floats  # per unit; 0 is exact, and inf is switched off
    given: Floats  # the value of a row that is no reading
    load_sign: Floats  # 1 for a row on a bus or a load, −1 on a generator, else 0
    node_share: Floats  # how much of the power drawn at its node the row counts: 1, −1 or 0
    shunt: Floats  # at 1 pu: the shunts on a bus reading's busbar, or what a guess leaves out
    with_shunts: bool  # whether bus readings count that
    feeds: Mask  # a bus reading where the net has generation
    idle: Mask  # a bus reading where the net has no load or generation
    covered_by: (
        sp.csr_array
    )  # rows × readings: a virtual row yields to any of these that has a value


@dataclass(frozen=True)
class MeteredNetwork:
    function: MeasurementFunction
    meters: Meters
    division: Division
    source: Ints  # the position in net.measurement of each reading
    buses: Ints  # the index of net.bus
    node_of_bus: Ints  # −1 where a bus is not energised
    equipment: Equipment
    directions: Floats  # by node, over a usual std_dev: + with loads alone, − with generators alone
    std: Floats  # that the fit works with

    @cached_property
    def is_reading(self) -> Mask:
        return self.meters.role == Role.READING

    @cached_property
    def incidence(self) -> Incidence:
        function, meters = self.function, self.meters
        end = np.where(meters.scope == Scope.BRANCH_END, meters.target, -1)
        where = (function.terminal, function.network.ends, function.coefficients)
        return Incidence(end, meters.node_share, *where)

    def with_admittances(self, branches: Ints, admittance: Complexes) -> "MeteredNetwork":
        """The same rows and states, with other two-ports in these branches."""
        function, network = self.function, self.function.network
        changed, charging = network.admittance.copy(), network.charging.copy()
        changed[branches] = admittance
        charging[branches] *= admittance[:, :1, 1] != 0
        shift = self.incidence.to_coefficients @ (changed - network.admittance).ravel()
        function = replace(
            function,
            network=replace(network, admittance=changed, charging=charging),
            coefficients=with_entries(function.coefficients, function.coefficients.data + shift),
        )
        mended = replace(self, function=function)
        vars(mended).update(incidence=self.incidence, no_load_state=self.no_load_state)
        return mended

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
        y[(self.function.kind == Kind.I) & (y < 0) & (y > -5 * self.std)] = 0.0
        fixed = self.function.states.fixed
        return Problem(self.function, y, self.std, active, meters.std == 0, fixed)

    def on_buses(self, by_node: Floats) -> Floats:
        """Node values for each bus; NaN where it is not energised."""
        return np.concatenate([by_node, np.full((1, *by_node.shape[1:]), np.nan)])[self.node_of_bus]

    def buses_at(self, nodes: Mask) -> list[int]:
        return self.buses[np.append(nodes, False)[self.node_of_bus]].tolist()
