"""The energised grid as nodes and branches, with one phase or three."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import Complexes, Floats, Ints, Mask
from ..solver.graph import components
from ..solver.sparse import from_entries, from_layout, summed
from .sequences import LAGS, positive_sequence

_SLIGHT_PHASE_SHIFT = 0.01  # radians; the start need not follow it, as loads turn more


@dataclass(frozen=True)
class Network:
    """A balanced branch has two *ends*, from and to, and an unbalanced one six: a, b and c at each
    side. They are numbered branch by branch. The phases of one bus are nodes next to each other."""

    ends: Ints  # branches × ends: the node at each
    admittance: Complexes  # branches × ends × ends: from their voltages to their currents
    charging: Complexes  # the part of that which goes to earth, for lines
    shunt: Complexes  # each node's admittance to earth
    base_kv: Floats
    references: Ints  # the slack nodes, whose angles are given
    reference_angles: Floats
    element_nodes: int = 0  # the last ones lie inside sources and delta loads, and may stay open
    # Branches × ends: the voltage of a line's end over its node's, as on a second busbar.
    end_ratios: Complexes | None = None

    @property
    def size(self) -> int:
        return len(self.shunt)

    @cached_property
    def width(self) -> int:
        """The ends of one branch."""
        return self.ends.shape[1]

    @cached_property
    def phases(self) -> int:
        return self.width // 2

    @cached_property
    def end_numbers(self) -> Ints:
        """Branches × ends."""
        return np.arange(self.ends.size).reshape(self.ends.shape)

    @cached_property
    def wires(self) -> Ints:
        """The two nodes of each phase of each branch."""
        return self.ends.reshape(-1, 2, self.phases).swapaxes(1, 2).reshape(-1, 2)

    def on_phases(self, numbers: Ints) -> Ints:
        """From n × k nodes or ends of the balanced network to those of all their phases."""
        by_phase = self.phases * numbers[:, :, None] + np.arange(self.phases)
        return by_phase.reshape(len(numbers), numbers.shape[1] * self.phases)

    @cached_property
    def two_ports(self) -> Complexes:
        return positive_sequence(self.admittance)

    @cached_property
    def strength(self) -> Floats:
        """The size of each wire's series admittance."""
        return np.repeat(np.abs(self.two_ports[:, 0, 1]), self.phases)

    @cached_property
    def series_impedance(self) -> Complexes:
        """Of each branch, as its second side sees it. A branch without any has 1."""
        admittance = positive_sequence(self.admittance - self.charging)[:, 1, 1]
        return np.reciprocal(np.where(admittance == 0, 1.0, admittance))

    @cached_property
    def is_in_grid(self) -> Mask:
        return np.arange(self.size) < self.size - self.element_nodes

    @cached_property
    def end_currents(self) -> sp.csr_array:
        """Gives the current into each branch end from the node voltages."""
        columns = np.repeat(self.ends, self.width, axis=0).ravel()
        starts = self.width * np.arange(self.ends.size + 1)
        return from_layout(self.admittance.flatten(), columns, starts, self.size)

    @cached_property
    def node_currents(self) -> sp.csr_array:
        """The bus admittance matrix: gives the current that each node feeds into the network."""
        return self._summed_at_nodes(self.admittance, self.shunt)

    def powers_fed(self, voltage: Complexes) -> Complexes:
        """What each node feeds into the network. It takes less than to sum `node_currents`."""
        currents = self.shunt * voltage
        np.add.at(currents, self.ends.ravel(), self.end_currents @ voltage)
        return voltage * currents.conj()

    def lengthened(self, log_factors: Floats, branches: Ints | slice = slice(None)) -> Complexes:
        """The admittances of these branches with a factor on their impedance and charging."""
        factor, to_earth = np.exp(log_factors)[:, None, None], self.charging[branches]
        return (self.admittance[branches] - to_earth) / factor + to_earth * factor

    def by_log_factor(self, branches: Ints | slice = slice(None)) -> Complexes:
        """The derivative of `lengthened` at a factor of 1."""
        return 2 * self.charging[branches] - self.admittance[branches]

    def with_lengths(self, log_factors: Floats) -> "Network":
        charging = self.charging * np.exp(log_factors)[:, None, None]
        return replace(self, admittance=self.lengthened(log_factors), charging=charging)

    @cached_property
    def adjacency(self) -> sp.csr_array:
        """Along the wires, and between the phases of a bus."""
        nodes = np.arange(self.size).reshape(-1, self.phases)
        pairs = np.vstack([self.wires, *(nodes[:, [k - 1, k]] for k in range(1, self.phases))])
        near, far = pairs.ravel().astype(np.int32), pairs[:, ::-1].ravel().astype(np.int32)
        return sp.csr_array((np.ones(len(near)), (near, far)), shape=(self.size, self.size))

    def around(self, nodes: Mask, branches: int) -> Mask:
        """These nodes, and those up to so many branches from them."""
        for _ in range(branches):
            nodes = nodes | (self.adjacency @ nodes > 0)
        return nodes

    @cached_property
    def areas(self) -> Ints:
        """The number of each node's connected part."""
        return self.parts_joined_by(np.arange(len(self.ends)))

    def parts_joined_by(self, branches: Ints) -> Ints:
        """A label for each node, shared by the nodes that these branches connect."""
        near, far = self.ends[branches, :: self.phases].T // self.phases
        return np.repeat(components(near, far, self.size // self.phases), self.phases)

    def in_loops(self, branches: Ints) -> Mask:
        """Whether the ends of each stay connected without it."""
        others, found = self.two_ports[:, 0, 1] != 0, np.zeros(len(branches), bool)
        is_closed, others[branches] = others[branches], False
        # Between the parts that all others join, a graph is left that is as small as `branches`.
        parts = self.parts_joined_by(np.flatnonzero(others))[self.ends[branches, :: self.phases]]
        edges = np.unique(parts, return_inverse=True)[1].reshape(-1, 2)
        for k, (near, far) in enumerate(edges):
            rest = edges[is_closed & (np.arange(len(edges)) != k)]
            part = components(rest[:, 0], rest[:, 1], edges.size)
            found[k] = part[near] == part[far]
        return found

    @cached_property
    def no_load_angles(self) -> Floats:
        """The angles that honour the phase shifts and slack angles when nothing is drawn.

        It fits phasors and not angles, so that shifts of 150° and −210° agree.
        """
        if self.phases > 1:
            return (self._balanced().no_load_angles[:, None] - LAGS).ravel()
        forward, backward = self.admittance[:, 0, 1], self.admittance[:, 1, 0]
        turn = np.sqrt(forward / backward)  # the shift, but for half a turn
        series = -forward / turn
        # Seen from its own end a branch has nearly its series admittance; that settles the sign.
        turn = np.where((series / self.admittance[:, 1, 1]).real < 0, -turn, turn)
        turn /= np.abs(turn)
        is_slight = np.abs(turn - 1).max(initial=0.0) < _SLIGHT_PHASE_SHIFT
        if is_slight and np.ptp(self.reference_angles) == 0:
            return np.full(self.size, self.reference_angles[0])

        one = np.ones(len(turn))
        coupling = np.abs(series)[:, None] * np.column_stack([one, -turn, -turn.conj(), one])
        laplacian = self._summed_at_nodes(coupling, np.zeros(self.size))
        phasors = np.zeros(self.size, complex)
        phasors[self.references] = np.exp(1j * self.reference_angles)
        free = phasors == 0
        if free.any():
            rows = laplacian[free]
            # It is Hermitian and definite, and has too little fill for supernodes to pay.
            options = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 1}
            factor = splu(rows[:, free].tocsc(), "MMD_AT_PLUS_A", **options)
            phasors[free] = factor.solve(-(rows @ phasors))
        return np.angle(phasors)

    def _balanced(self) -> "Network":
        ends, ports = self.ends[:, ::3] // 3, self.two_ports
        by_node = (self.shunt[::3], self.base_kv[::3])
        return Network(
            ends, ports, 0 * ports, *by_node, self.references // 3, self.reference_angles
        )

    def _summed_at_nodes(self, two_ports: Complexes, diagonal: Complexes | Floats) -> sp.csr_array:
        nodes = np.arange(self.size)
        rows = np.concatenate([np.repeat(self.ends.ravel(), self.width), nodes])
        columns = np.concatenate([np.repeat(self.ends, self.width, axis=0).ravel(), nodes])
        values = np.concatenate([two_ports.ravel(), diagonal])
        return summed(from_entries(values, rows, columns, (self.size, self.size)), keeps_zeros=True)


def charging_of(admittance: Complexes) -> Complexes:
    """Of lines: what flows when both their sides are at one voltage."""
    phases = admittance.shape[-1] // 2
    each = np.arange(2 * phases)
    own_side = each[:, None] // phases == each // phases
    return own_side * (admittance + admittance[:, :, each - phases])


def factors_between(here: Complexes, there: Complexes) -> Complexes:
    """Return the factor on each admittance; 1 where either has none."""
    is_there = np.abs(here) > 1e-9 * np.abs(here).max(axis=(1, 2), keepdims=True, initial=0.0)
    return np.divide(there, here, np.ones_like(here), where=is_there & (there != 0))
