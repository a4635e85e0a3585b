"""Copies of a net with model errors corrected. They share the tables that stay as they are."""

import copy
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..hypotheses.hypothesis import Hypothesis
from .internals import Net, copy_tap_tables, has_tap_table

_SWITCH_TYPE = {"line": "l", "trafo": "t", "trafo3w": "t3"}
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


class NetEditor:
    """An `Editor` whose `net` is a copy."""

    def __init__(self, net: Net) -> None:
        self.net = copy.copy(net)

    def set(self, table: str, element: int, column: str, value: float) -> None:
        rows = self._copied(table)
        rows[column] = np.where(rows.index == element, value, rows[column].astype(float))

    def add(self, table: str, element: int, column: str, amount: float) -> None:
        self.set(table, element, column, self.net[table].loc[element, column] + amount)

    def scale_impedance(self, table: str, element: int, factor: float, is_length: bool) -> None:
        scale_impedances(self.net, table, pd.Series(factor, [element]), is_length)

    def close(self, table: str, element: int) -> None:
        switches = self._copied("switch")
        if table == "switch":
            switches.loc[element, "closed"] = True
        else:
            switches.loc[
                (switches.et == _SWITCH_TYPE[table]) & (switches.element == element), "closed"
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
            create_switch(self.net, bus, element, _SWITCH_TYPE[table], closed=False)

    def add_slack(self, bus: int) -> None:
        from pandapower import create_ext_grid

        self._copied("ext_grid")
        create_ext_grid(self.net, bus)

    def _copied(self, table: str) -> pd.DataFrame:
        self.net[table] = self.net[table].copy()
        return self.net[table]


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
    for table, own in factors[factors != 1].groupby(level=0):
        scale_impedances(net, str(table), own.droplevel(0))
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
