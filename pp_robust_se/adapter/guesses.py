"""Pseudo-measurements: what the net's own tables say, for whatever has no meter."""

import numpy as np

from ..model.case import Role, Scope
from ..model.rows import Kind
from .elements import scheduled_power
from .grid import Grid
from .sites import Sites

SETPOINT_STD = 0.01  # pu
LEAST_SHARE = 0.1  # a table's zero is no more certain than this share of the element's size


def guess_rows(grid: Grid, readings: Sites, relative_std: float) -> list[Sites]:
    elements = grid.elements
    power = scheduled_power(grid.net, elements)
    usable = elements.alive & (elements.table != "shunt")
    size = np.abs(np.nan_to_num(power))
    usual = np.median(size[usable & (size > 0)]) if size[usable].any() else 1e-3
    least = LEAST_SHARE * np.where(size > 0, size, LEAST_SHARE * usual)

    rows = []
    for kind, part in ((Kind.P, np.real), (Kind.Q, np.imag)):
        chosen = np.flatnonzero(usable & np.isfinite(part(power)))
        value = part(power)[chosen] + part(elements.shunt_power)[chosen]
        busbar = elements.busbar[chosen]
        on_bus, on_element = (
            (readings.kind == kind) & (readings.scope == scope)
            for scope in (Scope.BUSBAR, Scope.ELEMENT)
        )
        covered_by = readings.matching(busbar, readings.target, on_bus)
        covered_by += readings.matching(chosen, readings.target, on_element)
        std = relative_std * np.maximum(np.abs(value), least[chosen])
        where = (Scope.ELEMENT, chosen, grid.node_of_bus[busbar])
        rows.append(readings.stand_ins(Role.GUESS, kind, *where, covered_by, value, std))
    return rows + [_setpoints(grid, readings, name) for name in ("ext_grid", "gen")]


def _setpoints(grid: Grid, readings: Sites, name: str) -> Sites:
    """A gen's voltage stands in for its Q; an ext_grid's, for any voltage reading in its area."""
    in_table = grid.elements.table == name
    alive = grid.elements.alive[in_table]
    busbar = grid.elements.busbar[in_table][alive]
    node, is_voltage = grid.node_of_bus[busbar], readings.kind == Kind.V
    area = grid.network.areas if name == "ext_grid" else np.arange(grid.network.size)
    covered_by = readings.matching(area[node], area[readings.node], is_voltage)
    setpoint = grid.net[name].vm_pu.to_numpy(float)[alive]
    where = (Scope.VOLTAGE, busbar, node)
    return readings.stand_ins(Role.GUESS, Kind.V, *where, covered_by, setpoint, SETPOINT_STD)
