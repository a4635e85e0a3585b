"""Copies of a net with model errors corrected. They share the tables that stay as they are."""

import copy
from collections.abc import Iterable

import networkx as nx
import numpy as np
import pandas as pd

from ..hypotheses.hypothesis import Hypothesis
from .internals import BUS_COLUMNS, Net, copy_tap_tables, has_tap_table, lacks_changer_type

UNEXPLAINED = "unexplained"  # the name of what stands in for an error without a name
_RATIO_REACTANCE = 0.2  # of the transformer that stands in for a ratio, in pu of its rating
SWITCH_TYPE = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_SHORT_CIRCUIT = [
    f"{name}{side}_percent"
    for name in ("vk", "vkr", "vk0", "vkr0")
    for side in ("", "_hv", "_mv", "_lv")
]
# The columns that grow with an element's impedance, and those that shrink, in all sequences.
_IMPEDANCE = {
    "line": ([f"{name}_ohm_per_km" for name in ("r", "x", "r0", "x0")], []),
    "trafo": (_SHORT_CIRCUIT, ["pfe_kw", "i0_percent"]),
    "trafo3w": (_SHORT_CIRCUIT, ["pfe_kw", "i0_percent"]),
    "impedance": (
        [f"{name}{zero}_pu" for name in ("rft", "xft", "rtf", "xtf") for zero in ("", "0")],
        [f"{name}{zero}_pu" for name in ("gf", "bf", "gt", "bt") for zero in ("", "0")],
    ),
    "switch": (["z_ohm"], []),
}
_PARTS_OF_A_LINE = {
    "resistance": ["r_ohm_per_km", "r0_ohm_per_km"],
    "reactance": ["x_ohm_per_km", "x0_ohm_per_km"],
    "charging": ["c_nf_per_km", "g_us_per_km", "c0_nf_per_km", "g0_us_per_km"],
}


class NetEditor:
    """An `Editor` whose `net` is a copy."""

    def __init__(self, net: Net) -> None:
        self.net = copy.copy(net)

    def set(self, table: str, element: int, column: str, value: float) -> None:
        rows = self._copied(table)
        present = rows[column].astype(bool if isinstance(value, bool) else float)
        rows[column] = np.where(rows.index == element, value, present)

    def scale(self, table: str, element: int, column: str, factor: float) -> None:
        self.set(table, element, column, self.net[table].loc[element, column] * factor)

    def add(self, table: str, element: int, column: str, amount: float) -> None:
        self.set(table, element, column, self.net[table].loc[element, column] + amount)

    def scale_branch(self, table: str, element: int, part: str, factor: float) -> None:
        if part in _PARTS_OF_A_LINE:
            by_row = pd.Series(factor, [element]).reindex(self.net.line.index, fill_value=1.0)
            self.net["line"] = _scaled(
                self.net.line, dict.fromkeys(_PARTS_OF_A_LINE[part], 1), by_row
            )
        else:
            scale_impedances(self.net, table, pd.Series(factor, [element]), part == "length")

    def scale_resistances(self, factor: float) -> None:
        self.net["line"] = _scaled(self.net.line, {"r_ohm_per_km": 1}, factor)

    def enable_tap(self, table: str, element: int) -> None:
        rows = self._copied(table)
        if lacks_changer_type(rows)[rows.index.get_loc(element)]:
            rows["tap_changer_type"] = rows.tap_changer_type.astype(object)
            rows.loc[element, "tap_changer_type"] = "Ratio"
        if pd.isna(rows.tap_pos[element]):
            self.set(table, element, "tap_pos", float(rows.tap_neutral[element]))

    def close(self, table: str, element: int) -> None:
        switches = self._copied("switch")
        if table == "switch":
            switches.loc[element, "closed"] = True
        else:
            switches.loc[
                (switches.et == SWITCH_TYPE[table]) & (switches.element == element), "closed"
            ] = True
            self._copied(table).loc[element, "in_service"] = True

    def open(self, table: str, element: int, bus: int | None) -> None:
        from pandapower import create_switch

        if bus is None:
            self._copied(table).loc[element, "closed" if table == "switch" else "in_service"] = (
                False
            )
        else:
            self._copied("switch")
            create_switch(self.net, bus, element, SWITCH_TYPE[table], closed=False)

    def add_ratio(self, bus: int, branches: Iterable[tuple[str, int]], ratio: complex) -> None:
        """Add a bus for the branches, and then a transformer, an inner bus and an impedance.

        pandapower has no ideal transformer, and Newton's method fails on a very stiff one: from a
        flat start its losses dwarf the grid's load, and its rounding errors exceed the tolerance.
        So this one has an ordinary reactance, which the impedance cancels at any current.
        """
        import pandapower as pp

        net, kv = self.net, self._copied("bus").vn_kv[bus]
        station = _coupled_to(net, bus)
        second, switches = pp.create_bus(net, kv, name=UNEXPLAINED), self._copied("switch")
        for table, element in branches:
            rows = self._copied(table)
            column = next(c for c in BUS_COLUMNS[table] if rows.loc[element, c] in station)
            on_it = (switches.et == SWITCH_TYPE.get(table)) & (switches.element == element)
            switches.loc[on_it & (switches.bus == rows.loc[element, column]), "bus"] = second
            rows.loc[element, column] = second
        inner = pp.create_bus(net, kv, name=UNEXPLAINED)
        self._copied("trafo")
        pp.create_transformer_from_parameters(
            net,
            bus,
            inner,
            sn_mva=net.sn_mva,
            vn_hv_kv=kv / abs(ratio),
            vn_lv_kv=kv,
            shift_degree=-np.angle(ratio, True),
            vk_percent=100 * _RATIO_REACTANCE,
            vkr_percent=0,
            pfe_kw=0,
            i0_percent=0,
            name=UNEXPLAINED,
        )
        self._copied("impedance")
        pp.create_impedance(
            net, inner, second, 0.0, -_RATIO_REACTANCE, net.sn_mva, name=UNEXPLAINED
        )

    def add_slack(self, bus: int) -> None:
        from pandapower import create_ext_grid

        self._copied("ext_grid")
        create_ext_grid(self.net, bus)

    def _copied(self, table: str) -> pd.DataFrame:
        self.net[table] = self.net[table].copy()
        return self.net[table]


def _coupled_to(net: Net, bus: int) -> set[int]:
    couplers = net.switch[(net.switch.et == "b") & net.switch.closed.astype(bool)]
    graph = nx.Graph([(bus, bus), *zip(couplers.bus, couplers.element, strict=True)])
    return nx.node_connected_component(graph, bus)


def edited(net: Net, hypotheses: Iterable[Hypothesis]) -> Net:
    editor = NetEditor(net)
    for hypothesis in hypotheses:
        hypothesis.edit(editor)
    return editor.net


def with_factors(net: Net, factors: pd.Series | None) -> Net:
    """With these factors on the impedances. Their index is (table, element)."""
    if factors is None:
        return net
    net = copy.copy(net)
    for table, of_table in factors[factors != 1].groupby(level=0):
        scale_impedances(net, str(table), of_table.droplevel(0))
    return net


def scale_impedances(net: Net, table: str, factors: pd.Series, is_length: bool = True) -> None:
    """Replace the net's table by one with these factors, which are indexed by element."""
    by_row = factors.reindex(net[table].index, fill_value=1.0)
    growing, shrinking = (["length_km"], []) if table == "line" and is_length else _IMPEDANCE[table]
    powers = dict.fromkeys(growing, 1) | dict.fromkeys(shrinking, -1)
    net[table] = _scaled(net[table], powers, by_row)
    tabular = factors.index.intersection(net[table].index[has_tap_table(net[table])])
    if len(tabular):
        copy_tap_tables(net, table, tabular)  # others may share their steps
        by_table = factors[tabular].set_axis(net[table].id_characteristic_table[tabular].tolist())
        steps = net.trafo_characteristic_table
        by_step = steps.id_characteristic.map(by_table).fillna(1.0)
        net["trafo_characteristic_table"] = _scaled(steps, powers, by_step)


def without_controllers(net: Net) -> Net:
    """They play no part in an estimate, and may hold objects that no worker can be sent."""
    net = copy.copy(net)
    for name in {"controller", "output_writer"} & net.keys():
        net[name] = net[name].iloc[:0].copy()
    return net


def _scaled(table: pd.DataFrame, powers: dict[str, int], factor: pd.Series | float) -> pd.DataFrame:
    present = [name for name in powers if name in table]
    return table.assign(**{n: table[n].astype(float) * factor ** powers[n] for n in present})
