"""Pseudo-measurements: what the net's own tables say, for whatever has no meter."""

import numpy as np

from ..arrays import Floats
from ..model.metered_network import Role, Scope
from ..model.quantities import Kind
from ..options import Options
from .elements import scheduled_power
from .grid import Grid
from .sites import Sites

_SETPOINT_STD = 0.01  # pu; about the dead band of a voltage controller
_LEAST_PSEUDO_SHARE = 0.1  # of an element's size; a table's zero is no more certain
SETPOINTS = {
    "ext_grid": ["vm_pu"],
    "gen": ["vm_pu"],
    "dcline": ["vm_from_pu", "vm_to_pu"],
    "svc": ["set_vm_pu"],
    "ssc": ["set_vm_pu"],
}


def pseudo_rows(grid: Grid, readings: Sites, options: Options) -> list[Sites]:
    elements, relative_std = grid.elements, options.pseudo_measurements or 0.0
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
        std = relative_std * np.maximum(np.abs(value), least[chosen])
        std = np.hypot(std, 2 * _SETPOINT_STD * inner[chosen])
        where = (Scope.ELEMENT, chosen, grid.node_of_bus[busbar])
        value -= inner[chosen]
        rows.append(readings.virtual_rows(Role.PSEUDO, kind, *where, covered_by, value, std))
    return [*rows, _setpoints(grid, readings)]


def inner_source_power(grid: Grid) -> Floats:
    """For each element, the b with which an xward's source E draws Q = b·(V² − E²); else 0.

    Its guess is of the element's Q less b·V², which does not depend on the voltage.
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
