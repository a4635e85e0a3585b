"""The closed bus-bus switches, and what lies on either side of each.

The model fuses coupled busbars into one node. A coupler that is the only way between two sets of
busbars still has a flow of its own: it carries all that the far set draws.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from ..arrays import Ints, draws
from ..solver.sparse import from_layout, owners, starts_of
from .grid import Grid
from .internals import BUS_COLUMNS


@dataclass(frozen=True)
class Couplers:
    """Those that are in no ring of closed switches. Busbars are counted by position in net.bus.

    Attributes:
        position: Of each in net.switch.
        order: The coupled busbars, such that those behind any coupler stand together.
        behind: Couplers × (start, stop) in that order: the busbars on one of its sides.
        fused: Likewise, all busbars of its node.
        side: Which side is `behind`: 0 for that of its `bus`, and 1 for that of its `element`.
    """

    position: Ints
    order: Ints
    behind: Ints
    fused: Ints
    side: Ints

    def totals(self, by_busbar: np.ndarray) -> np.ndarray:
        """Return couplers × 2: the sum of these values on each side."""
        running = np.append(0, np.cumsum(by_busbar[self.order]))
        behind, whole = (np.diff(running[each])[:, 0] for each in (self.behind, self.fused))
        return np.where(self.side[:, None] == [0, 1], behind[:, None], (whole - behind)[:, None])

    def busbars(self, couplers: Ints, sides: Ints, count: int) -> sp.csr_array:
        """Return a matrix with a row for each of these sides, and a 1 for each busbar on it."""
        starts = starts_of(np.diff(self.fused[couplers])[:, 0])
        row = owners(starts)
        at = self.fused[couplers, 0][row] + np.arange(starts[-1]) - starts[row]
        start, stop = self.behind[couplers][row].T
        is_on_side = ((at >= start) & (at < stop)) == (self.side[couplers] == sides)[row]
        sizes = np.bincount(row[is_on_side], minlength=len(couplers))
        return from_layout(
            np.ones(sizes.sum()), self.order[at[is_on_side]], starts_of(sizes), count
        )


def couplers_of(grid: Grid) -> Couplers:
    """Return those of a balanced grid."""
    if couplers_of not in grid.memo:
        grid.memo[couplers_of] = _read(grid)
    return grid.memo[couplers_of]


def busbar_of_end(grid: Grid) -> Ints:
    """Return the busbar at each branch end; −1 for an end that is open, and for a star point."""
    net, conversion, nodes = grid.net, grid.conversion, grid.network.ends
    busbars = np.full((len(nodes) + 1, 2), -1)  # dead branches land in the spare row
    for table, branches in conversion.branches.items():
        rows = net.switch[conversion.with_impedance] if table == "switch" else net[table]
        columns = ("bus", "element") if table == "switch" else BUS_COLUMNS.get(table, ())
        windings = branches.reshape(-1, len(rows))
        for k, column in enumerate(columns):
            busbars[windings[k % len(windings)], min(k, 1)] = net.bus.index.get_indexer(
                rows[column]
            )
    is_joined = np.append(grid.node_of_bus, -1)[busbars[:-1]] == nodes
    return np.where(is_joined, busbars[:-1], -1).ravel()


def _read(grid: Grid) -> Couplers:
    switch, count = grid.net.switch, len(grid.node_of_bus)
    position = np.flatnonzero((switch.et.to_numpy() == "b") & switch.closed.to_numpy(bool))
    buses = [switch[column].to_numpy()[position] for column in ("bus", "element")]
    pairs = np.column_stack([grid.net.bus.index.get_indexer(each) for each in buses])
    nodes = grid.node_of_bus[pairs]
    is_fused = (nodes[:, 0] == nodes[:, 1]) & (nodes[:, 0] >= 0)
    position, pairs = position[is_fused], pairs[is_fused]

    # One tree spans them all. Its root is no busbar, and is tied to one busbar of each node.
    tops = pairs[np.unique(nodes[is_fused, 0], return_index=True)[1], 0]
    edges = np.vstack([pairs, np.column_stack([tops, np.full(len(tops), count)])])
    graph = sp.csr_array((np.ones(len(edges)), (*edges.T,)), (count + 1, count + 1))
    order, parent = depth_first_order(graph, count, directed=False)
    order, size, place = order[1:], np.ones(count + 1, np.int64), np.zeros(count, np.int64)
    for busbar in order[::-1].tolist():
        size[parent[busbar]] += size[busbar]
    place[order] = np.arange(len(order))

    def span(busbars: Ints) -> Ints:
        return np.column_stack([place[busbars], place[busbars] + size[busbars]])

    side = 1 * (parent[pairs[:, 1]] == pairs[:, 0])
    child = pairs[np.arange(len(pairs)), side]
    top = tops[np.unique(nodes[is_fused, 0], return_inverse=True)[1]]
    every = Couplers(position, order, span(child), span(top), side)

    # Let each coupler carry a random amount. Only a coupler in no ring is then alone in what the
    # busbars behind it get.
    amounts = draws(len(pairs))
    gets = np.bincount(pairs[:, 1], amounts, count) - np.bincount(pairs[:, 0], amounts, count)
    is_alone = np.abs(every.totals(gets)[:, 1] - amounts) < 1e-9
    kept = (each[is_alone] for each in (every.behind, every.fused, side))
    return Couplers(position[is_alone], order, *kept)
