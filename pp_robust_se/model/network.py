"""The energised grid as nodes and two-port branches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from ..arrays import Complexes, Floats, Ints


@dataclass(frozen=True)
class Network:
    """Branch k has the ends 2k (from) and 2k + 1 (to)."""

    ends: Ints  # branches × 2: the node at each end
    admittance: Complexes  # branches × 2 × 2: from the voltages at the ends to their currents
    charging: Complexes  # branches × 2: the part of that which goes to earth, for lines
    shunt: Complexes  # each node's admittance to earth
    base_kv: Floats
    references: Ints  # the slack nodes, whose angles are given
    reference_angles: Floats

    @property
    def size(self) -> int:
        return len(self.shunt)

    @cached_property
    def end_currents(self) -> sp.csr_array:
        """Gives the current into each branch end from the node voltages."""
        columns = np.repeat(self.ends, 2, axis=0).ravel()
        rows = np.repeat(np.arange(self.ends.size), 2)
        shape = (self.ends.size, self.size)
        return sp.csr_array((self.admittance.ravel(), (rows, columns)), shape=shape)

    @cached_property
    def node_currents(self) -> sp.csr_array:
        """The bus admittance matrix: gives the current that each node feeds into the network."""
        return self._summed_at_nodes(self.admittance, self.shunt)

    def lengthened(self, log_factors: Floats, branches: Ints | slice = slice(None)) -> Complexes:
        """The admittances of these branches with a factor on their impedance and charging."""
        factor, to_earth = np.exp(log_factors)[:, None, None], self._to_earth(branches)
        return (self.admittance[branches] - to_earth) / factor + to_earth * factor

    def by_log_factor(self, branches: Ints | slice = slice(None)) -> Complexes:
        """The derivative of `lengthened` at a factor of 1."""
        return 2 * self._to_earth(branches) - self.admittance[branches]

    def with_lengths(self, log_factors: Floats) -> "Network":
        charging = self.charging * np.exp(log_factors)[:, None]
        return replace(self, admittance=self.lengthened(log_factors), charging=charging)

    def _to_earth(self, branches: Ints | slice) -> Complexes:
        return self.charging[branches][:, :, None] * np.eye(2)

    @cached_property
    def adjacency(self) -> sp.csr_array:
        near, far = self.ends.ravel().astype(np.int32), self.ends[:, ::-1].ravel().astype(np.int32)
        return sp.csr_array((np.ones(len(near)), (near, far)), shape=(self.size, self.size))

    @cached_property
    def areas(self) -> Ints:
        """The number of each node's connected part."""
        return self.parts_joined_by(np.arange(len(self.ends)))

    def parts_joined_by(self, branches: Ints) -> Ints:
        """A label for each node, shared by the nodes that these branches connect."""
        links = (np.ones(len(branches)), tuple(self.ends[branches].T))
        return connected_components(sp.coo_array(links, shape=(self.size,) * 2), directed=False)[1]

    def is_in_loop(self, branch: int | Ints) -> bool:
        """Whether its ends stay connected without it."""
        others = self.admittance[:, 0, 1] != 0
        others[branch] = False
        return not np.ptp(self.parts_joined_by(np.flatnonzero(others))[self.ends[branch]])

    @cached_property
    def no_load_angles(self) -> Floats:
        """The angles that honour every phase shift and slack angle when nothing is drawn.

        It fits phasors and not angles, so that shifts of 150° and −210° agree.
        """
        forward, backward = self.admittance[:, 0, 1], self.admittance[:, 1, 0]
        turn = np.sqrt(forward / backward)  # the shift, but for half a turn
        series = -forward / turn
        # Seen from its own end a branch has nearly its series admittance; that settles the sign.
        turn = np.where((series / self.admittance[:, 1, 1]).real < 0, -turn, turn)
        turn /= np.abs(turn)
        if np.allclose(turn, 1) and np.ptp(self.reference_angles) == 0:
            return np.full(self.size, self.reference_angles[0])

        one = np.ones(len(turn))
        coupling = np.abs(series)[:, None] * np.column_stack([one, -turn, -turn.conj(), one])
        laplacian = self._summed_at_nodes(coupling, np.zeros(self.size))
        phasors = np.zeros(self.size, complex)
        phasors[self.references] = np.exp(1j * self.reference_angles)
        free = phasors == 0
        if free.any():
            rows = laplacian[free]
            phasors[free] = spsolve(rows[:, free].tocsc(), -(rows @ phasors))
        return np.angle(phasors)

    def _summed_at_nodes(self, two_ports: Complexes, diagonal: Complexes | Floats) -> sp.csr_array:
        nodes = np.arange(self.size)
        rows = np.concatenate([np.repeat(self.ends.ravel(), 2), nodes])
        columns = np.concatenate([np.repeat(self.ends, 2, axis=0).ravel(), nodes])
        values = np.concatenate([two_ports.ravel(), diagonal])
        return sp.csr_array((values, (rows, columns)), shape=(self.size, self.size))
