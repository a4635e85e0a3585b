"""Builds the metered network from a grid and its readings."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Mask, draws
from ..errors import MeasurementError, OptionError, listing
from ..metering.observability import analyse_usable_rows
from ..model import accuracy
from ..model.forecasts import with_common_errors
from ..model.function import MeasurementFunction
from ..model.metered_network import MeteredNetwork, Meters, Role, Scope
from ..model.origin import Origin
from ..model.quantities import Kind, is_angle
from ..model.shares import Division, Parts, divide
from ..model.states import lay_out
from ..options import Options
from ..solver.sparse import (
    from_layout,
    product,
    selection,
    stacked,
    summed,
    transposed,
    with_entries,
)
from .coupler_flows import fed_through, rows_in_rings
from .grid import Grid
from .pseudo_measurements import inner_source_power, last_rows, pseudo_rows
from .shunts import read_shunts
from .sites import Sites, per_unit, place_readings
from .table import Readings, read_numbers
from .tap_options import free_tap_branches
from .taps import read_equipment
from .three_phase.rows import PhaseRows
from .zeros import nodes_of, occupied_busbars, slack_rows, unmetered_rows, zero_rows

_MOST_NEIGHBOURS = 250  # of a bus whose power is used; real substations have far fewer
_HEADROOM = 2.0  # an element's plausible power, over the largest figure in its table


def assemble(grid: Grid, readings: Readings, options: Options, origin: Origin) -> MeteredNetwork:
    """With three phases, symmetric loads are taken as balanced only where totals need that."""
    model = _build(grid, readings, options, origin, False)
    if model.meters.is_total.any() and (unseen := _unobservable(model)):
        balanced = _build(grid, readings, options, origin, True)
        return balanced if _unobservable(balanced) < unseen else model
    return model


def _unobservable(model: MeteredNetwork) -> int:
    """Nodes, if every meter has a value."""
    problem = model.problem(np.zeros(model.source.max() + 1))
    return int(analyse_usable_rows(model, problem).unobservable.sum())


def _build(
    grid: Grid, readings: Readings, options: Options, origin: Origin, assumes_balance: bool
) -> MeteredNetwork:
    real, source = place_readings(grid, readings)
    virtual_rows = zero_rows(grid, real, options)
    if options.pseudo_measurements:
        virtual_rows += pseudo_rows(grid, real, options)
    if options.searches:
        virtual_rows += slack_rows(grid, real)
    sites = Sites.joined([real, *virtual_rows]) if virtual_rows else real
    _check_options(grid, sites, options)
    if options.searches and (
        rows := unmetered_rows(grid, real, sites, ~readings.is_pseudo[source])
    ):
        sites = Sites.joined([sites, *rows])
    if options.is_tracked and grid.phases == 1:
        is_usable = np.diff(grid.network.adjacency.indptr) <= _MOST_NEIGHBOURS
        sites = Sites.joined([sites, *last_rows(grid, real, sites, is_usable)])
    between = readings.is_between_phases[source]
    more = PhaseRows(grid, sites, between, assumes_balance) if grid.phases > 1 else None
    sites = more.sites if more else sites

    network, with_shunts = grid.network, options.bus_power_includes_shunts
    metered = sites.targets(Scope.BUSBAR, len(grid.node_of_bus), grid.phases)
    metered_elements = sites.targets(Scope.ELEMENT, len(grid.elements.table), grid.phases)
    fed_busbars, fed_ends = fed_through(grid, sites.scope, sites.target)
    parts = _parts(grid, metered, with_shunts, sites.node[sites.scope == Scope.UNMETERED])
    division = divide(parts, network.size, metered, metered_elements, _signatures(fed_busbars))
    declared = np.where(np.isin(sites.role, (Role.SOURCE, Role.LAST)), np.nan, sites.std)
    stiff = accuracy.stiff_admittance(network, sites.kind, declared)
    states = lay_out(network, division.shares, stiff, sites.node[sites.role == Role.SLACK])
    coefficients, node_share = _coefficients(
        grid, sites, division, with_shunts, fed_busbars, fed_ends
    )
    _check_sums(grid, sites, node_share, readings.index, source)
    if more:
        coefficients = summed(coefficients, more.coefficients)

    on_busbar = sites.scope == Scope.BUSBAR
    busbar = np.where(on_busbar, sites.target, 0)
    shunt = busbar_shunt_power(grid)[busbar] * on_busbar + _left_out_of_forecasts(grid, sites)
    is_pseudo = sites.role == Role.PSEUDO
    is_pseudo[: len(source)] = readings.is_pseudo[source]
    load_sign, on_element = on_busbar.astype(float), sites.scope == Scope.ELEMENT
    load_sign[on_element] = grid.elements.sign[sites.target[on_element]]
    to_per_unit = per_unit(grid, sites.kind, sites.node, sites.is_total)
    to_per_unit[: len(source)] *= readings.scale[source]
    most, rating = _most_of_elements(grid), np.zeros(len(sites.kind))
    rating[on_element] = np.nan_to_num(most.max(axis=1), posinf=0.0)[sites.target[on_element]]
    meters = Meters(
        role=sites.role,
        is_pseudo=is_pseudo,
        scope=sites.scope,
        target=sites.target,
        is_total=sites.is_total,
        per_unit=to_per_unit,
        std=sites.std,
        given=sites.value,
        load_sign=load_sign,
        node_share=node_share,
        shunt=np.where(sites.kind == Kind.P, shunt.real, shunt.imag),
        with_shunts=with_shunts,
        feeds=on_busbar & occupied_busbars(grid, grid.elements.sign < 0)[busbar],
        idle=on_busbar & ~occupied_busbars(grid)[busbar] & ((shunt == 0) | (not with_shunts)),
        rating=rating,
        covered_by=sites.covered_by,
        fed_ends=fed_ends,
    )
    sums = more.sums if more else None
    function = MeasurementFunction.build(
        network, states, sites.kind, sites.node, coefficients, sums
    )
    typical_std = accuracy.flow_std_at_nodes(function, declared)
    dead_std = np.where(is_angle(readings.kind), np.inf, readings.std)
    dead_std[source] = dead_std[rows_in_rings(grid, readings)] = np.inf
    model = MeteredNetwork(
        function=function,
        meters=meters,
        division=division,
        source=source,
        buses=np.repeat(grid.net.bus.index.to_numpy(), grid.phases),
        node_of_bus=grid.node_of_bus,
        equipment=read_equipment(grid, free_tap_branches(grid, options.free_taps)),
        shunts=read_shunts(grid, meters, sites.node, fed_busbars),
        directions=_directions(grid) / typical_std,
        capacity=_capacity(grid, most),
        std=accuracy.working_std(function, meters.std, typical_std),
        flow_std=typical_std,
        elements=(grid.elements.table, grid.elements.label, grid.node_of_bus[grid.elements.busbar]),
        origin=origin,
        dead_std=dead_std,
        on_phases=more.on_phases if more else None,
    )
    return with_common_errors(model, is_pseudo) if is_pseudo.any() else model


def _directions(grid: Grid) -> Floats:
    """Of the tables, only the kind of each element counts, and whether its power is negative."""
    elements, usual = grid.elements, np.zeros(len(grid.elements.table))
    for name in {"load", "sgen", "gen"} & elements.first.keys():
        table, in_table = grid.net[name], elements.table == name
        is_usual = read_numbers(table["p_mw"].to_numpy())[0] > 0
        is_usual &= name != "gen" or ~table["slack"].to_numpy(bool)
        usual[in_table] = elements.sign[in_table] * np.repeat(is_usual, grid.phases)
    counted = elements.alive & (elements.table != "shunt")
    node, size = grid.node_of_bus[elements.busbar[counted]], grid.network.size
    mean = np.bincount(node, usual[counted], size) / np.maximum(np.bincount(node, None, size), 1)
    return np.trunc(mean)


def _most_of_elements(grid: Grid) -> Floats:
    """Return what each element can plausibly draw and feed, by its rating and its power.

    The tables may be of another hour, so each element gets a multiple of its own size, or of the
    usual one in its table.
    """
    elements, most = grid.elements, np.full((len(grid.elements.table), 2), np.inf)
    most[elements.table == "shunt"] = 0.0
    for name in {"load", "sgen", "gen"} & elements.first.keys():
        table = grid.net[name]
        given = [table[column] for column in ("p_mw", "max_p_mw", "sn_mva") if column in table]
        size = np.fmax.reduce([np.abs(read_numbers(each.to_numpy())[0]) for each in given])
        size = np.repeat(np.fmax(size, np.median(np.nan_to_num(size))), grid.phases)
        size = _HEADROOM * size / (grid.net.sn_mva * grid.phases)
        most[elements.table == name] = np.outer(size, [name == "load", name != "load"])
    return most


def _capacity(grid: Grid, most: Floats) -> Floats:
    """Return the same for each node. Only those with both loads and generators need that."""
    elements = grid.elements
    node, count = grid.node_of_bus[elements.busbar[elements.alive]], grid.network.size
    total = np.column_stack([np.bincount(node, each, count) for each in most[elements.alive].T])
    return np.where((total > 0).all(axis=1, keepdims=True), total, np.inf)


def busbar_shunt_power(grid: Grid) -> Complexes:
    """What the constant admittances on each busbar draw at 1 pu."""
    total = np.zeros(len(grid.node_of_bus), complex)
    np.add.at(total, grid.elements.busbar, grid.elements.shunt_power)
    return total


def _left_out_of_forecasts(grid: Grid, sites: Sites) -> Complexes:
    rows = (sites.role == Role.PSEUDO) & (sites.kind == Kind.Q)
    power = np.zeros(len(rows), complex)
    if rows.any():
        power.imag[rows] = inner_source_power(grid)[sites.target[rows]]
    return power


def _check_options(grid: Grid, sites: Sites, options: Options) -> None:
    if isinstance(options.fuse_buses_with_bb_switch, tuple):
        unknown = set(options.fuse_buses_with_bb_switch) - set(grid.net.bus.index)
        if unknown:
            raise OptionError(
                f"fuse_buses_with_bb_switch names {listing(sorted(unknown))}, "
                "which net.bus does not have."
            )
    if options.algorithm == "wls_with_zero_constraint":
        uncovered = np.diff(sites.covered_by.indptr) == 0
        if not (uncovered & (sites.role == Role.ZERO)).any():
            raise OptionError(
                "algorithm='wls_with_zero_constraint' needs a zero-injection bus, and there is "
                "none. Name some with zero_injection, or use algorithm='wls'."
            )


def _check_sums(
    grid: Grid, sites: Sites, node_share: Floats, labels: pd.Index, source: Ints
) -> None:
    """A node's power ties all its neighbours to each other, at a cost of their number cubed."""
    adjacency, is_sum = grid.network.adjacency, node_share != 0
    if len(
        rows := np.flatnonzero(is_sum & (np.diff(adjacency.indptr) > _MOST_NEIGHBOURS)[sites.node])
    ):
        at_nodes = np.isin(grid.node_of_bus, sites.node[rows]).reshape(-1, grid.phases).any(axis=1)
        remedy = "Leave it out of zero_injection and pseudo_measurements"
        if len(read := labels[source[rows[rows < len(source)]]]):
            remedy = f"Drop row {listing(read)} of net.measurement"
        raise MeasurementError(
            f"Bus {listing(grid.net.bus.index[at_nodes])} has branches to more than "
            f"{_MOST_NEIGHBOURS} other buses, which is the limit for a bus whose power is used. "
            f"{remedy}, or model its sections as buses with a short line between them."
        )


def _parts(grid: Grid, metered: Mask, with_shunts: bool, unmetered: Ints) -> Parts:
    """Each of the `unmetered` nodes has a part for what it draws beyond its meters."""
    elements, node_of_bus = grid.elements, grid.node_of_bus
    free = np.flatnonzero(elements.alive & (elements.table != "shunt") & (elements.end < 0))
    # Whether a bus reading without shunts holds an xward's inner source is nowhere settled. So
    # that source is a part outside the reading, and either way of counting gives the same state.
    sources = free[(elements.table[free] == "xward") & (not with_shunts)]

    # Many nets list no loads at all, so an empty busbar may draw power: any with a meter, and
    # otherwise one in each node.
    occupied = occupied_busbars(grid)
    empty = metered & ~occupied
    nodes, first_busbar = np.unique(node_of_bus, return_index=True)
    empty[first_busbar[(nodes >= 0) & ~nodes_of(grid, occupied | empty)[nodes]]] = True
    empty[first_busbar[np.isin(nodes, unmetered)]] = True

    element = np.concatenate([free, sources, np.full(empty.sum(), -1)])
    busbar = np.concatenate(
        [elements.busbar[free], elements.busbar[sources], np.flatnonzero(empty)]
    )
    in_bus_reading = np.repeat([True, False, True], [len(free), len(sources), empty.sum()])
    return Parts(node_of_bus[busbar], busbar, element, in_bus_reading)


def _signatures(fed_busbars: sp.csr_array) -> Ints:
    """Return a number for each busbar, shared by those that lie behind the same read couplers."""
    if not fed_busbars.nnz:
        return np.zeros(fed_busbars.shape[1], np.int64)
    marks = draws(fed_busbars.shape[0]) @ fed_busbars
    return np.unique(marks.round(9), return_inverse=True)[1]


def _coefficients(
    grid: Grid,
    sites: Sites,
    division: Division,
    with_shunts: bool,
    fed_busbars: sp.csr_array,
    fed_ends: sp.csr_array,
) -> tuple[sp.csr_array, Floats]:
    """Rows × blocks, as `model.rows` explains them, and each row's share of its node's power."""
    network, elements = grid.network, grid.elements
    count, blocks = len(sites.kind), network.size + division.shares

    def rows_on(matrices: dict[Scope, sp.csr_array]) -> sp.csr_array:
        """For each site, the row of its target in the matrix of its scope."""
        chosen, first = np.full(count, -1), 0
        for scope, matrix in matrices.items():
            chosen = np.where(sites.scope == scope, first + sites.target, chosen)
            first += matrix.shape[0]
        return product(selection(chosen, first), stacked([*matrices.values()]))

    drawn = rows_on(
        {
            Scope.BUSBAR: division.bus_reading,
            Scope.ELEMENT: division.element,
            Scope.UNMETERED: division.unmetered,
            Scope.NODE: selection(np.arange(network.size), blocks),
        }
    )
    from_states = with_entries(network.node_currents, -network.node_currents.data)
    if division.shares:
        from_states = sp.block_diag([from_states, sp.eye_array(division.shares)], format="csr")

    sign, shunt = np.ones(count), np.zeros(count, complex)
    on_element = sites.scope == Scope.ELEMENT
    sign[on_element] = elements.sign[sites.target[on_element]]
    shunt[on_element] = elements.shunt_power[sites.target[on_element]]
    shunt -= _left_out_of_forecasts(grid, sites)
    if with_shunts:
        on_busbar = (sites.scope == Scope.BUSBAR) & (sites.role != Role.ZERO)
        shunt[on_busbar] = busbar_shunt_power(grid)[sites.target[on_busbar]]

    flows = [rows_on({Scope.BRANCH_END: network.end_currents})]
    if network.element_nodes:  # a source or a delta draws its power through a branch
        through = selection(elements.end, network.ends.size) @ network.end_currents
        at_busbar = transposed(selection(elements.busbar, len(grid.node_of_bus))) @ through
        flows.append(rows_on({Scope.ELEMENT: through, Scope.BUSBAR: at_busbar}))
    if fed_busbars.nnz:  # a coupler feeds the branches, the elements and the shunts behind it
        flows.append(product(fed_ends, network.end_currents))
        drawn = summed(drawn, product(fed_busbars, division.busbar))
        shunt += fed_busbars @ busbar_shunt_power(grid)
    of_shunts = from_layout(shunt.conj(), sites.node, np.arange(count + 1), blocks)
    total = summed(*flows, of_shunts, product(drawn, from_states))
    total.data *= np.repeat(sign, np.diff(total.indptr))
    return total, sign * (drawn @ (np.arange(blocks) < network.size))
