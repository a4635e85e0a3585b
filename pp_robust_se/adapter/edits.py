"""Copies of a net with faults of the model mended. They share the tables that stay as they are."""

import copy
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..findings import ModelError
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


def edited(net: Net, errors: Iterable[ModelError]) -> Net:
    from pandapower import create_switch

    net = copy.copy(net)
    for error in errors:
        table, element = error.element_type, error.element
        if error.edit is None or table is None:
            continue
        what, value = error.edit
        net[table], net["switch"] = net[table].copy(), net.switch.copy()
        if what in ("length", "impedance"):
            scale_impedances(net, table, pd.Series(value, [element]), what == "length")
        elif what == "shift":
            _set(net, table, element, "shift_degree", net[table].shift_degree[element] + value)
        elif what not in ("open", "closed"):
            _set(net, table, element, what, value)
        elif table == "switch":
            net.switch.loc[element, "closed"] = what == "closed"
        elif what == "closed":
            own = (net.switch.et == _SWITCH_TYPE[table]) & (net.switch.element == element)
            net.switch.loc[own, "closed"] = True
            net[table].loc[element, "in_service"] = True
        elif value is None:
            net[table].loc[element, "in_service"] = False
        else:
            create_switch(net, value, element, _SWITCH_TYPE[table], closed=False)
    return net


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


def with_slacks(net: Net, buses: list[int]) -> Net:
    from pandapower import create_ext_grid

    net = copy.copy(net)
    net["ext_grid"] = net.ext_grid.copy()
    for bus in buses:
        create_ext_grid(net, bus)
    return net


def _scaled(table: pd.DataFrame, powers: dict[str, int], factor: pd.Series | float) -> pd.DataFrame:
    present = [name for name in powers if name in table]
    return table.assign(**{n: table[n].astype(float) * factor ** powers[n] for n in present})


def _set(net: Net, table: str, element: int | None, column: str, value: float | None) -> None:
    net[table][column] = np.where(
        net[table].index == element, value, net[table][column].astype(float)
    )
