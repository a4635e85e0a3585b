"""Exact rows: the places that draw no power, and the angles of further slacks."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Ints, Mask
from ..errors import OptionError, listing
from ..model.metered_network import Role, Scope
from ..model.quantities import Kind, is_voltage
from ..options import Options
from .elements import scheduled_power
from .grid import Grid
from .sites import Sites
from .three_phase.network import ASYMMETRIC


def occupied_busbars(grid: Grid, among: Mask | bool = True) -> Mask:
    """The busbars with a live element (of those `among`) that has a power of its own."""
    elements = grid.elements
    counted = elements.alive & (elements.table != "shunt") & among
    return np.bincount(elements.busbar[counted], minlength=len(grid.node_of_bus)) > 0


def nodes_of(grid: Grid, busbars: Mask) -> Mask:
    nodes = grid.node_of_bus[busbars]
    return np.bincount(nodes[nodes >= 0], minlength=grid.network.size) > 0


def _idle_phases(grid: Grid, readings: Sites) -> Ints:
    """Return the phases on which a single-phase customer has nothing: an element that has one phase
    in its table, and whose power is read on one phase, by its own meter or at its bus."""
    elements, is_read = grid.elements, ~is_voltage(readings.kind) & ~readings.is_total

    def phases_read(scope: Scope, count: int) -> Mask:
        targets = readings.target[is_read & (readings.scope == scope)]
        return (np.bincount(targets, minlength=count) > 0).reshape(-1, 3)

    is_wye = (elements.alive & (elements.end < 0) & np.isin(elements.table, ASYMMETRIC))[::3]
    in_table = (scheduled_power(grid.net, elements) != 0).reshape(-1, 3)
    of_elements = phases_read(Scope.ELEMENT, len(elements.table))
    at_bus = phases_read(Scope.BUSBAR, len(grid.node_of_bus))[elements.busbar[::3] // 3]
    is_shared = (at_bus.sum(axis=1) == 2) & (at_bus & in_table).any(axis=1)
    at_bus = np.where(is_shared[:, None], in_table, at_bus)
    read = np.where(of_elements.any(axis=1, keepdims=True), of_elements, at_bus)
    is_single = is_wye & (read.sum(axis=1) == 1) & (in_table.sum(axis=1) <= 1)
    return np.flatnonzero(is_single[:, None] & ~read & ~in_table)


def zero_rows(grid: Grid, readings: Sites, options: Options) -> list[Sites]:
    node_of_bus, choice = grid.node_of_bus, options.zero_injection
    occupied = occupied_busbars(grid)
    is_real = nodes_of(grid, node_of_bus >= 0)
    rows: list[Sites] = []

    def add(scope: Scope, target: Ints, covered_by: sp.csr_array | None = None) -> None:
        node = target if scope == Scope.NODE else node_of_bus[target]
        for kind in (Kind.P, Kind.Q) if len(target) else ():
            rows.append(readings.virtual_rows(Role.ZERO, kind, scope, target, node, covered_by))

    # Star points and the open ends of branches; and buses with nothing but sources and deltas.
    metered = readings.targets(Scope.BUSBAR, len(node_of_bus), grid.phases)
    is_attached = grid.elements.end >= 0
    has_parts = nodes_of(grid, occupied_busbars(grid, ~is_attached) | (metered & ~occupied))
    is_bare = ~is_real | (nodes_of(grid, occupied) & ~has_parts)
    add(Scope.NODE, np.flatnonzero(is_bare & grid.network.is_in_grid))

    # An empty busbar in a node of others draws nothing, unless its own meter says so.
    empty = np.flatnonzero(metered & ~occupied & nodes_of(grid, occupied)[node_of_bus])
    if len(empty):
        on_busbar = readings.scope == Scope.BUSBAR
        add(Scope.BUSBAR, empty, readings.covering(empty, readings.target, on_busbar))

    if isinstance(choice, tuple):
        position = grid.net.bus.index.get_indexer(list(choice))
        if (position < 0).any():
            unknown = listing(np.array(choice)[position < 0])
            raise OptionError(f"zero_injection names {unknown}, which net.bus does not have.")
        position = grid.network.on_phases(position[:, None]).ravel()
        add(Scope.BUSBAR, np.unique(position[node_of_bus[position] >= 0]))

    idle = _idle_phases(grid, readings) if grid.phases > 1 else np.zeros(0, int)
    at_idle = node_of_bus[grid.elements.busbar[idle]]
    for kind in (Kind.P, Kind.Q) if len(idle) else ():
        rows.append(readings.virtual_rows(Role.ZERO, kind, Scope.ELEMENT, idle, at_idle))

    if choice == "zero_pwr_bus":
        is_used = scheduled_power(grid.net, grid.elements) != 0
        is_used[idle] = True  # these have their own rows
        occupied = occupied_busbars(grid, is_used | is_attached)
    if choice in ("no_inj_bus", "zero_pwr_bus") or options.pseudo_measurements:
        passive = np.flatnonzero(is_real & ~nodes_of(grid, occupied))
        on_element = readings.scope == Scope.ELEMENT
        on_element[on_element] = grid.elements.table[readings.target[on_element]] != "shunt"
        reads_power = (readings.scope == Scope.BUSBAR) | on_element
        add(Scope.NODE, passive, readings.covering(passive, readings.node, reads_power))
    return rows


def unmetered_rows(grid: Grid, readings: Sites, sites: Sites, is_meter: Mask) -> list[Sites]:
    """Return exact rows for the nodes that have a meter on every element, but none on a busbar.

    Such a node draws nothing beyond its meters, unless the search sets these rows free. `sites`
    are all rows so far, and `is_meter` leaves out the readings that are forecasts.
    """
    elements, on_element = grid.elements, (readings.scope == Scope.ELEMENT) & is_meter
    if grid.phases > 1 or not on_element.any():
        return []
    is_read = np.isin(np.arange(len(elements.table)), readings.target[on_element])
    is_open = occupied_busbars(grid, ~is_read | (elements.table == "xward"))
    is_open |= sites.targets(Scope.BUSBAR, len(grid.node_of_bus), 1)
    nodes = np.flatnonzero(nodes_of(grid, occupied_busbars(grid)) & ~nodes_of(grid, is_open))
    where = Scope.UNMETERED, nodes, nodes
    return [readings.virtual_rows(Role.ZERO, kind, *where) for kind in (Kind.P, Kind.Q)]


def slack_rows(grid: Grid, readings: Sites) -> list[Sites]:
    """Return an exact row for the angle of each slack but the first of its area. The search may
    set such a row free, which it could not do with a fixed state."""
    network = grid.network
    if len(network.references) < 2:
        return []
    is_further = np.ones(len(network.references), bool)
    is_further[np.unique(network.areas[network.references], return_index=True)[1]] = False
    nodes, angles = network.references[is_further], network.reference_angles[is_further]
    return [readings.virtual_rows(Role.SLACK, Kind.VA, Scope.OWN, nodes, nodes, value=angles)]
