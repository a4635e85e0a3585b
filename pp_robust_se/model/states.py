"""The state vector: an angle and a magnitude for each node, then P and Q for each share.

Across a very short line the two voltages differ in their last digits, and the gain matrix would
lose everything but that difference. So one end is *tied* to the other: its states are the
difference itself, in a unit that makes it as telling as the drop along an ordinary line.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask, wrap_angle
from ..solver.sparse import from_entries, with_entries
from .network import Network

_NONE = np.zeros(0, np.int64)
_LARGEST_TIED_CLUSTER = 50  # nodes; a tied node's rows grow with its depth


@dataclass(frozen=True)
class States:
    """Maps states to *coordinates*: blocks × 2, (angle, magnitude) for nodes, (P, Q) for shares."""

    nodes: int
    parent: Ints  # the node that each block is tied to; itself if none
    expansion: sp.csr_array  # blocks × blocks: coordinates = expansion @ states
    fixed: Mask  # the slack angles

    @cached_property
    def is_plain(self) -> bool:
        """Without ties or shares, the states are the coordinates themselves."""
        return self.expansion.nnz == self.nodes

    @cached_property
    def expansion_by_state(self) -> sp.csr_array:
        """The `expansion`, for each of the two states of a block."""
        return sp.kron(self.expansion, sp.eye_array(2), "csr")

    def coordinates(self, x: Floats) -> Floats:
        pairs = x.reshape(-1, 2)
        return pairs if self.is_plain else self.expansion @ pairs

    def from_voltages(self, angles: Floats, magnitudes: Floats) -> Floats:
        """The state with these voltages, no power in any share, and no drop across any tie."""
        pairs = np.zeros((len(self.parent), 2))
        pairs[: self.nodes, 0], pairs[: self.nodes, 1] = wrap_angle(angles), magnitudes
        pairs[self.parent != np.arange(len(pairs))] = 0.0
        return pairs.ravel()

    def node_variances(self, state_variances: Floats) -> Floats:
        """Nodes × 2. The drop across a tie is too small for its covariance to matter."""
        if self.is_plain:
            return state_variances.reshape(-1, 2)
        squares = with_entries(self.expansion, self.expansion.data**2)
        return (squares @ state_variances.reshape(-1, 2))[: self.nodes]

    def moved(self, directions: Floats) -> Floats:
        """How far each direction moves the coordinates, with each state counted in its own unit."""
        reach = with_entries(self.expansion, np.sign(self.expansion.data))
        moves = [(reach @ direction.reshape(-1, 2)).ravel() for direction in directions]
        return np.reshape(moves, directions.shape)


def lay_out(
    network: Network, shares: int, stiff_admittance: float, with_row: Ints = _NONE
) -> States:
    """Tie the ends of the branches whose admittance is above `stiff_admittance`, and fix the angles
    of the slacks that have no row of their own."""
    blocks = network.size + shares
    strength = network.strength
    ordinary = float(np.sort(strength)[(len(strength) - 1) // 4]) if len(strength) else 1.0
    parent, unit = np.arange(blocks), np.ones(blocks)
    unit[network.size :] = min(ordinary, stiff_admittance)

    leak = np.repeat(np.abs(network.two_ports[:, 0].sum(axis=1)), network.phases)
    in_line = leak < 1e-6 * strength  # without a ratio or a shift
    in_line &= network.is_in_grid[network.wires[:, 1]]
    paths: dict[int, list[int]] = {}
    for near, far, tie in _ties(network, np.flatnonzero(in_line & (strength > stiff_admittance))):
        parent[far], unit[far] = near, min(1.0, ordinary / tie)
        paths[far] = [near, *paths.get(near, [])]

    pairs = [(node, ancestor) for node, path in paths.items() for ancestor in path]
    tied, ancestors = np.array(pairs, dtype=int).reshape(-1, 2).T
    rows, columns = np.append(np.arange(blocks), tied), np.append(np.arange(blocks), ancestors)
    expansion = from_entries(unit[columns], rows, columns, (blocks, blocks))
    fixed = np.zeros(2 * blocks, bool)
    fixed[2 * np.setdiff1d(network.references, with_row)] = True
    return States(network.size, parent, expansion, fixed)


def _ties(network: Network, stiff: Ints) -> Iterator[tuple[int, int, float]]:
    """From the root of each cluster of stiff wires outward: both nodes, and the admittance."""
    if not len(stiff):
        return
    graph, slacks = nx.Graph(), set(network.references.tolist())
    for k in stiff:
        graph.add_edge(*network.wires[k].tolist(), weight=network.strength[k])
    for cluster in nx.connected_components(graph):
        if len(cluster) <= _LARGEST_TIED_CLUSTER:
            tree = nx.maximum_spanning_tree(graph.subgraph(cluster))
            for near, far in nx.bfs_edges(tree, min(cluster & slacks or cluster)):
                if far not in slacks:
                    yield near, far, tree[near][far]["weight"]
