"""The result tables of an unbalanced grid, with the columns of pandapower's own."""

import numpy as np
import pandas as pd

from ...arrays import Complexes, Floats, Mask, wrap_angle
from ...metering.observability import undetermined_busbars
from ...method.estimate import Estimate
from ...model.sequences import PHASES, TO_SEQUENCES
from ..grid import SIDES, Grid
from ..internals import Net
from ..ratings import capacities, goes_by_power
from ..results import Tables
from ..zeros import occupied_busbars
from .rows import delta_currents, delta_elements

STD_TABLE = "res_bus_3ph_std_est"


def state_tables(grid: Grid, estimate: Estimate) -> Tables:
    net, model, network, voltage = grid.net, estimate.best.model, estimate.network, estimate.phasors
    power = _bus_powers(grid, estimate)
    tables = {"res_bus_3ph_est": _bus_table(net, model.on_buses(voltage), net.sn_mva * power)}
    at_ends, currents = network.ends.ravel(), network.end_currents @ voltage
    in_ka = np.sqrt(3) * net.sn_mva / network.base_kv[at_ends]
    flows = [net.sn_mva * voltage[at_ends] * currents.conj(), in_ka * currents]
    for table in ("line", "trafo"):
        branches = grid.conversion.branches.get(table, np.zeros(0, int))
        by_phase = (np.append(flow, np.zeros(6)).reshape(-1, 2, 3)[branches] for flow in flows)
        tables[f"res_{table}_3ph_est"] = _branch_table(net, table, *by_phase)
    return tables


def std_table(net: Net, std: Floats) -> pd.DataFrame:
    """From (bus and phase) × (angle, magnitude)."""
    angle, magnitude = std.reshape(-1, 3, 2).transpose(2, 0, 1)
    columns = _by_phase({"vm_{}_pu": magnitude, "va_{}_degree": np.degrees(angle)})
    return pd.DataFrame(columns, index=net.bus.index[: len(angle)].copy())


def empty_tables(net: Net) -> Tables:
    none = np.zeros((0, 2, 3), complex)
    return {
        "res_bus_3ph_est": _bus_table(net, none.ravel(), none.ravel()),
        **{
            f"res_{name}_3ph_est": _branch_table(net, name, none, none)
            for name in ("line", "trafo")
        },
        STD_TABLE: std_table(net, np.empty((0, 2))),
    }


def _bus_powers(grid: Grid, estimate: Estimate) -> Complexes:
    """Return what each bus draws. As in res_bus_3ph, that leaves out its shunts."""
    network, elements, node = grid.network, grid.elements, grid.node_of_bus
    model = estimate.best.model
    voltage = estimate.phasors
    observable = estimate.best.snapshot.observable
    power = estimate.busbar_powers.copy()
    attached = np.flatnonzero(elements.end >= 0)
    end, at_ends = elements.end[attached], network.ends.ravel()
    drawn = voltage[at_ends[end]] * np.conj(network.end_currents[end] @ voltage)
    by_bus = observable.rank.undetermined[: 2 * network.size].reshape(-1, 6)
    is_open = by_bus[at_ends[end + 3] // 3].sum(axis=1) > 0
    if grid.bus_power_by_leg:
        across = voltage[at_ends[end]] - voltage[at_ends[end + np.where(end % 3 == 2, -2, 1)]]
        by_leg = across * np.conj(delta_currents(grid)[1][attached] @ voltage)
        drawn = np.where(delta_elements(grid)[attached] & ~is_open, by_leg, drawn)
    np.add.at(power, elements.busbar[attached], drawn)
    # Between coupled busbars, what an open source or delta draws is not settled.
    is_shared: Mask = np.bincount(node[occupied_busbars(grid)], minlength=network.size) > 1
    power[np.isin(node, at_ends[end[is_open]]) & is_shared[node]] = np.nan
    power.view(float).reshape(-1, 2)[:] += undetermined_busbars(model, observable)
    return np.where(node < 0, 0, power)


def _bus_table(net: Net, voltage: Complexes, power: Complexes) -> pd.DataFrame:
    voltage, power = voltage.reshape(-1, 3), power.reshape(-1, 3)
    angle = np.degrees(wrap_angle(np.angle(voltage)))
    columns = _by_phase({"vm_{}_pu": np.abs(voltage), "va_{}_degree": angle})
    columns |= _by_phase({"p_{}_mw": power.real, "q_{}_mvar": power.imag})
    positive, negative = np.abs(TO_SEQUENCES[1:] @ voltage.T)
    columns["unbalance_percent"] = 100 * negative / positive
    return pd.DataFrame(columns, index=net.bus.index[: len(voltage)].copy())


def _branch_table(net: Net, table: str, power: Complexes, current: Complexes) -> pd.DataFrame:
    """Both are branches × side × phase."""
    elements, sides, size = net[table].iloc[: len(power)], SIDES[table], np.abs(current)
    columns: dict[str, Floats] = {}
    for k, side in enumerate(sides):
        of_phase = power[:, k]
        columns |= _by_phase(
            {f"p_{{}}_{side}_mw": of_phase.real, f"q_{{}}_{side}_mvar": of_phase.imag}
        )
    losses = power.sum(axis=1)
    columns |= _by_phase({"pl_{}_mw": losses.real, "ql_{}_mvar": losses.imag})
    columns |= _by_phase({f"i_{{}}_{side}_ka": size[:, k] for k, side in enumerate(sides)})
    if table == "line":
        neutral = np.abs(current.sum(axis=2))
        columns |= _by_phase({"i_{}_ka": size.max(axis=1)})
        columns |= {f"i_n_{side}_ka": neutral[:, k] for k, side in enumerate(sides)}
        columns["i_n_ka"] = neutral.max(axis=1)
    load = 3 * np.abs(power) if goes_by_power(net, table) else size
    with np.errstate(divide="ignore", invalid="ignore"):
        loading = 100 * (load / capacities(net, table)[: len(load), :, None]).max(axis=1)
    columns |= _by_phase({"loading_{}_percent": loading}) | {"loading_percent": loading.max(axis=1)}
    return pd.DataFrame(columns, index=elements.index.copy())


def _by_phase(quantities: dict[str, Floats]) -> dict[str, Floats]:
    return {
        name.format(phase): values[:, k]
        for k, phase in enumerate(PHASES)
        for name, values in quantities.items()
    }
