"""Exact readings of a power flow."""

import numpy as np
import pandas as pd
from networkx.utils import UnionFind

from ..adapter.grid import SIDES, read_grid
from ..adapter.internals import Net
from ..adapter.lookup import bus_powers, metered_values, require_results
from ..adapter.sites import Sites, place_readings
from ..adapter.table import read_table
from ..adapter.zeros import occupied_busbars
from ..arrays import Ints
from ..errors import OptionError
from ..model.metered_network import Scope
from ..model.quantities import Kind
from ..model.sequences import PHASES
from ..options import require_choice, require_number
from .phases import one_phase

_LAYOUTS = ("full", "scada", "injections", "flows", "pmu", "customers")

Seed = int | np.random.Generator | None


def readings(
    net: Net,
    layout: str = "scada",
    *,
    voltage_std: float = 0.004,
    relative_std: float = 0.01,
    angle_std: float = 0.1,
    by_phase: bool | None = None,
) -> pd.DataFrame:
    """Make exact readings of the net's last power flow, as a table for `net.measurement`.

    Bus powers leave out shunts and count dclines, as `estimate` expects by default.

    Args:
        net: A net on which `runpp` has been run. It is not changed.
        layout: Every layout reads V at each energised bus. "injections" adds P and Q there;
            "flows" adds P and Q at the first end of each branch; "scada" adds both; "full" also
            reads the other ends; "pmu" adds the voltage angles and each first end's current phasor.
            "customers" is what smart meters give: V, P and Q at the buses with loads or generators,
            and at each trafo's lv side.
        voltage_std: In pu.
        relative_std: A power or current has this share of its own size plus the median size.
        angle_std: In degrees.
        by_phase: Read each phase, from `runpp_3ph`. By default, if only that has been run.

    Returns:
        One row for each reading, with its true `value` and its `std_dev`.

    Example:
        pandapower.runpp(net)
        net.measurement = simulate.readings(net, "flows")
    """
    require_choice("layout", layout, _LAYOUTS)
    stds = {"voltage_std": voltage_std, "relative_std": relative_std, "angle_std": angle_std}
    for name, std in stds.items():
        require_number(name, std)
    if by_phase is None:
        by_phase = not len(net.get("res_bus", ())) and bool(len(net.get("res_bus_3ph", ())))
    if by_phase:
        require_results(net, ("bus", "line", "trafo"), "_3ph", "pandapower.runpp_3ph(net)")
        each = [_layout(one_phase(net, phase), layout).assign(phase=phase) for phase in PHASES]
        rows = pd.concat(each, ignore_index=True)
    else:
        require_results(net, ("bus", *SIDES, "shunt", "dcline"), "", "pandapower.runpp(net)")
        rows = _layout(net, layout)

    kind, size = rows.measurement_type, rows.value.abs()
    rows["std_dev"] = np.where(kind == "v", voltage_std, angle_std)
    for alike in (kind.isin(["p", "q"]), kind == "i"):
        usual = size[alike & (size > 1e-6)].median()
        rows.loc[alike, "std_dev"] = relative_std * (size[alike] + np.nan_to_num(usual, nan=1e-3))
    return rows


def partial_readings(
    net: Net,
    coverage: float = 0.6,
    seed: Seed = None,
    *,
    voltage_std: float = 0.004,
    relative_std: float = 0.02,
) -> pd.DataFrame:
    """Return exact readings as a utility has them: at some places only, with P and Q together.

    Each voltmeter, and each device at a branch end or at a bus with elements, is there with the
    chance `coverage`. More are added until flows tie all buses together, and each slack has a
    voltmeter. A power's std_dev is `relative_std` times the median flow at its voltage level, and
    so says nothing of its true value.

    Example:
        net.measurement = simulate.partial_readings(net, coverage=0.6, seed=0)
    """
    require_number("coverage", coverage, zero=True)
    if coverage > 1:
        raise OptionError(f"coverage is a share from 0 to 1, not {coverage}.")
    table = readings(
        net, "full", voltage_std=voltage_std, relative_std=relative_std, by_phase=False
    )
    grid, random = read_grid(net), np.random.default_rng(seed)
    sites, source = place_readings(grid, read_table(net, table))
    network, device = grid.network, devices_of(sites)
    is_there = random.random(device.max() + 1) < coverage
    is_voltage, is_flow = sites.scope == Scope.VOLTAGE, sites.scope == Scope.BRANCH_END
    is_there[device[is_voltage & np.isin(sites.node, network.references)]] = True

    parts = UnionFind()
    flows = random.permutation(np.flatnonzero(is_flow))
    for row in flows[np.argsort(~is_there[device[flows]], kind="stable")]:
        near, far = network.ends[sites.target[row] // 2].tolist()
        is_there[device[row]] |= parts[near] != parts[far]
        parts.union(near, far)
    is_empty = (sites.scope == Scope.BUSBAR) & ~occupied_busbars(grid)[sites.target * ~is_flow]

    size, level = table.value.abs().to_numpy()[source], network.base_kv[sites.node]
    carried = pd.Series(size).where(is_flow & (sites.kind == Kind.P) & (size > 1e-6))
    overall = carried.median() if carried.notna().any() else 1e-3
    usual = carried.groupby(level).transform("median").fillna(overall).clip(lower=overall / 10)
    table.loc[source, "std_dev"] = np.where(is_voltage, voltage_std, relative_std * usual)
    return table.iloc[np.sort(source[is_there[device] & ~is_empty])].reset_index(drop=True)


def devices_of(sites: Sites) -> Ints:
    """A number for each row, shared by the rows that measure one place."""
    return np.unique(len(Scope) * sites.target + sites.scope, return_inverse=True)[1]


def _layout(net: Net, layout: str) -> pd.DataFrame:
    at_bus = {"flows": ["v"], "pmu": ["v", "va"]}.get(layout, ["v", "p", "q"])
    at_branch = {"injections": [], "pmu": ["i", "ia"]}.get(layout, ["p", "q"])
    pieces = [_meters(net, kind, "bus", None) for kind in at_bus]
    for table, sides in SIDES.items():
        # The other windings of a trafo3w count as first ends, as each is a branch of its own.
        for side in sides if layout in ("full", "customers") or len(sides) == 3 else sides[:1]:
            pieces += [_meters(net, kind, table, side) for kind in at_branch if len(net[table])]
    rows = pd.concat([piece for piece in pieces if len(piece)], ignore_index=True)
    return _of_customers(net, rows) if layout == "customers" else rows


def _of_customers(net: Net, rows: pd.DataFrame) -> pd.DataFrame:
    tables = ("load", "sgen", "asymmetric_load", "asymmetric_sgen")
    buses = np.concatenate([net[name].bus[net[name].in_service] for name in tables])
    on_bus, is_voltage = rows.element_type == "bus", rows.measurement_type == "v"
    is_read = on_bus & (
        rows.element.isin(buses) | (is_voltage & rows.element.isin(net.trafo.lv_bus))
    )
    return rows[is_read | (rows.side == "lv")].reset_index(drop=True)


def _meters(net: Net, kind: str, table: str, side: str | None) -> pd.DataFrame:
    results = net[f"res_{table}"]
    live = results[f"vm_{side}_pu" if side else "vm_pu"].notna() & net[table].in_service
    if kind == "ia":
        p, q = (metered_values(net, power, table, side) for power in "pq")
        values = results[f"va_{side}_degree"] - np.degrees(np.arctan2(q, p))
        live &= np.hypot(p, q) > 1e-6  # no current, no angle
    elif table == "bus" and kind in ("p", "q"):
        values = bus_powers(net, kind)
    else:
        values = metered_values(net, kind, table, side)
    values = values[live & values.notna()]
    columns = {
        "name": None,
        "measurement_type": kind,
        "element_type": table,
        "element": values.index.astype("uint32"),
        "value": values.to_numpy(float),
        "std_dev": np.nan,
        "side": side,
    }
    return pd.DataFrame(columns)
