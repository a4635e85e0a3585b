"""The places that draw no power, as exact rows."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints, Mask
from ..errors import OptionError, listing
from ..model.metered_network import Role, Scope
from ..model.rows import Kind
from ..options import Options
from .elements import scheduled_power
from .grid import Grid
from .sites import Sites


def occupied_busbars(grid: Grid, among: Mask | bool = True) -> Mask:
    """The busbars with a live element (of those `among`) that has a power of its own."""
    elements = grid.elements
    counted = elements.alive & (elements.table != "shunt") & among
    return np.bincount(elements.busbar[counted], minlength=len(grid.node_of_bus)) > 0


def nodes_of(grid: Grid, busbars: Mask) -> Mask:
    nodes = grid.node_of_bus[busbars]
    return np.bincount(nodes[nodes >= 0], minlength=grid.network.size) > 0


def zero_rows(grid: Grid, readings: Sites, options: Options) -> list[Sites]:
    node_of_bus, choice = grid.node_of_bus, options.zero_injection
    occupied = occupied_busbars(grid)
    is_real = nodes_of(grid, node_of_bus >= 0)
    rows: list[Sites] = []

    def add(scope: Scope, target: Ints, covered_by: sp.csr_array | None = None) -> None:
        node = target if scope == Scope.NODE else node_of_bus[target]
        for kind in (Kind.P, Kind.Q) if len(target) else ():
            rows.append(readings.virtual_rows(Role.ZERO, kind, scope, target, node, covered_by))

    add(Scope.NODE, np.flatnonzero(~is_real))  # star points, and the open ends of branches

    # An empty busbar in a node of others draws nothing, unless its own meter says so.
    metered = readings.targets(Scope.BUSBAR, len(node_of_bus))
    empty = np.flatnonzero(metered & ~occupied & nodes_of(grid, occupied)[node_of_bus])
    if len(empty):
        on_busbar = readings.scope == Scope.BUSBAR
        add(Scope.BUSBAR, empty, readings.matching(empty, readings.target, on_busbar))

    if isinstance(choice, tuple):
        position = grid.net.bus.index.get_indexer(list(choice))
        if (position < 0).any():
            unknown = listing(np.array(choice)[position < 0])
            raise OptionError(f"zero_injection names {unknown}, which net.bus does not have.")
        add(Scope.BUSBAR, np.unique(position[node_of_bus[position] >= 0]))

    if choice == "zero_pwr_bus":
        occupied = occupied_busbars(grid, scheduled_power(grid.net, grid.elements) != 0)
    if choice in ("no_inj_bus", "zero_pwr_bus") or options.pseudo_measurements:
        passive = np.flatnonzero(is_real & ~nodes_of(grid, occupied))
        on_element = readings.scope == Scope.ELEMENT
        on_element[on_element] = grid.elements.table[readings.target[on_element]] != "shunt"
        reads_power = (readings.scope == Scope.BUSBAR) | on_element
        add(Scope.NODE, passive, readings.matching(passive, readings.node, reads_power))
    return rows
