"""Pseudo-measurements: what the net's own tables say, for whatever has no meter."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Floats, Mask
from ..errors import OptionError, listing
from ..model.metered_network import Role, Scope
from ..model.quantities import Kind
from ..options import Options
from .elements import ELEMENT_TABLES, scheduled_power
from .grid import Grid
from .sites import Sites
from .table import read_numbers

_SETPOINT_STD = 0.01  # pu; about the dead band of a voltage controller
_LEAST_PSEUDO_SHARE = 0.1  # of an element's size; a table's zero is no more certain
_USUAL_Q = 0.3  # over P
SETPOINTS = {
    "ext_grid": ["vm_pu"],
    "gen": ["vm_pu"],
    "dcline": ["vm_from_pu", "vm_to_pu"],
    "svc": ["set_vm_pu"],
    "ssc": ["set_vm_pu"],
}


def pseudo_rows(grid: Grid, readings: Sites, options: Options) -> list[Sites]:
    elements, relative_std = grid.elements, _spreads(grid, options.pseudo_measurements)
    power = scheduled_power(grid.net, elements)
    usable = elements.alive & (elements.table != "shunt")
    is_xward = usable & (elements.table == "xward")
    source = np.zeros(len(power))
    if is_xward.any():
        in_table, xward = elements.table == "xward", grid.net.xward
        power.imag[in_table] = xward.qs_mvar.to_numpy(float) / grid.net.sn_mva
        source[in_table] = xward.vm_pu.to_numpy(float) ** 2 * inner_source_power(grid)[in_table]
    size = np.abs(np.nan_to_num(power))
    usual = np.median(size[usable & (size > 0)]) if size[usable].any() else 1e-3
    least = _LEAST_PSEUDO_SHARE * np.where(size > 0, size, _LEAST_PSEUDO_SHARE * usual)
    unused = _ratings(grid) - size / _LEAST_PSEUDO_SHARE  # what is said to be idle may be running

    # A bus reading that may leave out an xward's source does not give the bus's whole power.
    is_partial = np.bincount(elements.busbar[is_xward], minlength=len(grid.node_of_bus)) > 0
    on_bus = readings.scope == Scope.BUSBAR
    if not options.bus_power_includes_shunts:
        on_bus[on_bus] = ~is_partial[readings.target[on_bus]]

    rows = []
    for kind, part, inner in ((Kind.P, np.real, 0 * source), (Kind.Q, np.imag, source)):
        chosen = np.flatnonzero(usable & np.isfinite(part(power) + inner))
        value = part(power)[chosen] + part(elements.shunt_power)[chosen]
        busbar, of_kind = elements.busbar[chosen], (readings.kind == kind) & ~readings.is_total
        covered_by = readings.matching(busbar, readings.target, of_kind & on_bus)
        on_element = of_kind & (readings.scope == Scope.ELEMENT)
        covered_by += readings.matching(chosen, readings.target, on_element)
        floor = np.fmax(least, unused * (1.0 if kind == Kind.P else _USUAL_Q))
        std = relative_std[chosen] * np.maximum(np.abs(value), floor[chosen])
        std = np.hypot(std, 2 * _SETPOINT_STD * inner[chosen])
        where = (Scope.ELEMENT, chosen, grid.node_of_bus[busbar])
        value -= inner[chosen]
        rows.append(readings.virtual_rows(Role.PSEUDO, kind, *where, covered_by, value, std))
    return [*rows, _setpoints(grid, readings)]


def last_rows(grid: Grid, readings: Sites, sites: Sites, is_usable: Mask) -> list[Sites]:
    """Return a tracker's rows for the last power of each usable node, and the last voltage of one
    slack in each area. A node that the other `sites` always hold at zero needs none."""
    network = grid.network
    is_zero = (sites.role == Role.ZERO) & (sites.scope == Scope.NODE)
    is_zero &= np.diff(sites.covered_by.indptr) == 0
    nodes = np.setdiff1d(grid.node_of_bus, np.append(sites.node[is_zero], -1))
    nodes = nodes[is_usable[nodes]]
    slacks = network.references[np.unique(network.areas[network.references], return_index=True)[1]]
    places = (Kind.P, Scope.NODE, nodes), (Kind.Q, Scope.NODE, nodes), (Kind.V, Scope.OWN, slacks)
    return [
        readings.virtual_rows(Role.LAST, kind, scope, at, at, value=np.nan, std=1.0)
        for kind, scope, at in places
    ]


def _spreads(grid: Grid, given: float | Mapping[str, float] | None) -> Floats:
    """Return each element's relative std_dev. A table that is not named gets the largest."""
    if not isinstance(given, Mapping):
        return np.full(len(grid.elements.table), given or 0.0)
    if unknown := [name for name in given if name not in ELEMENT_TABLES]:
        raise OptionError(
            f"pseudo_measurements names {listing(unknown)}. Use {listing(ELEMENT_TABLES, 20)}."
        )
    return np.array([given.get(name, max(given.values())) for name in grid.elements.table], float)


def _ratings(grid: Grid) -> Floats:
    """Return each element's largest power on a phase, per unit; NaN if the net has none."""
    ratings = np.full(len(grid.elements.table), np.nan)
    for name in grid.elements.first.keys() - {"dcline"}:
        columns = [
            read_numbers(rating)[0]
            for _, rating in grid.net[name].filter(["sn_mva", "max_p_mw"]).items()
        ]
        if columns:
            ratings[grid.elements.table == name] = np.repeat(np.fmin.reduce(columns), grid.phases)
    return ratings / (grid.net.sn_mva * grid.phases)


def inner_source_power(grid: Grid) -> Floats:
    """For each element, the b with which an xward's source E draws Q = b·(V² − E²); else 0.

    Its forecast is of the element's Q less b·V², which does not depend on the voltage.
    """
    net, power = grid.net, np.zeros(len(grid.elements.table))
    if len(net.xward):
        base = net.bus.vn_kv.reindex(net.xward.bus).to_numpy(float) ** 2 / net.sn_mva
        reactance = net.xward.x_ohm.where(net.xward.x_ohm != 0).to_numpy(float)
        power[grid.elements.table == "xward"] = base / (2 * reactance)
    return power


def _setpoints(grid: Grid, readings: Sites) -> Sites:
    """Where an element holds a voltage, that stands in for its Q. It yields to a voltmeter there
    or, if nothing else holds a voltage in that area, to any voltmeter."""
    net, elements = grid.net, grid.elements
    setpoint = np.full(len(elements.table), np.nan)
    for name in SETPOINTS.keys() & elements.first.keys():
        values = net[name][SETPOINTS[name]].astype(float)
        if name in ("svc", "ssc"):
            values = values[net[name].controllable.astype(bool)].reindex(values.index)
        setpoint[elements.table == name] = np.repeat(values.to_numpy().ravel("F"), grid.phases)
    holding = elements.alive & np.isfinite(setpoint)
    busbar = elements.busbar[holding]
    node, area = grid.node_of_bus[busbar], grid.network.areas
    is_alone = np.bincount(area[np.unique(node)], minlength=area.max() + 1) == grid.phases
    zone = np.where(is_alone[area], area, len(is_alone) + np.arange(len(area)))
    covered_by = readings.matching(zone[node], zone[readings.node], readings.kind == Kind.V)
    where = (Scope.VOLTAGE, busbar, node)
    return readings.virtual_rows(
        Role.PSEUDO, Kind.V, *where, covered_by, setpoint[holding], _SETPOINT_STD
    )
