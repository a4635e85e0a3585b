"""A net as a network with elements on its buses."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import GridError, listing
from ..model.network import Network
from .elements import Elements, read_elements
from .internals import Conversion, Net, convert

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_NOT_MODELLED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "line_dc")


@dataclass(frozen=True)
class Grid:
    net: Net
    conversion: Conversion
    network: Network
    elements: Elements

    @property
    def node_of_bus(self) -> Ints:
        return self.conversion.node_of_bus

    def branch_ends(self, table: str, position: Ints, side: Ints) -> Ints:
        """The network's branch end at each side of these elements; negative if it is dead."""
        if table == "trafo3w":  # three branches, that meet in the star point
            position = position + side * len(self.net.trafo3w)
        return 2 * self.conversion.branches[table][position] + (side > 0)


class GridReader:
    """Reads grids, and can keep the conversion while the tables behind it are unchanged."""

    def __init__(self) -> None:
        self._kept: tuple[list[Any], Conversion] | None = None

    def read(self, net: Net, keep: bool) -> Grid:
        if not keep or not is_net(net):
            return read_grid(net)
        basis = _basis_of_conversion(net)
        if self._kept is not None and all(map(_same, basis, self._kept[0])):
            return read_grid(net, self._kept[1])
        grid = read_grid(net)
        self._kept = (copy.deepcopy(basis), grid.conversion)
        return grid


def is_net(net: Any) -> bool:
    return isinstance(net, Mapping) and "bus" in net


def read_grid(net: Net, conversion: Conversion | None = None) -> Grid:
    """Convert the net, unless a `conversion` of its present branches is at hand."""
    if not is_net(net):
        raise GridError(f"A pandapower net is needed, not {type(net).__name__}.")
    _refuse_what_is_not_modelled(net)
    conversion = conversion or convert(net)
    elements = read_elements(net, conversion.node_of_bus)
    shunt, xwards = conversion.network.shunt.copy(), elements.table == "xward"
    nodes = conversion.node_of_bus[elements.busbar[xwards]]
    np.add.at(shunt, nodes, elements.shunt_power[xwards].conj())
    return Grid(net, conversion, replace(conversion.network, shunt=shunt), elements)


def _basis_of_conversion(net: Net) -> list[Any]:
    names = ("bus", *SIDES, "impedance", "switch", "shunt", "ward", "ext_grid", "sn_mva", "f_hz")
    names += ("user_pf_options", "trafo_characteristic_table", "shunt_characteristic_table")
    # The conversion holds the tables themselves, so another object is a change too.
    identities = [id(net.get(name)) for name in names]
    return [identities, net.gen[["bus", "slack", "in_service"]], *map(net.get, names)]


def _same(a: Any, b: Any) -> bool:
    return (
        a.equals(b) if isinstance(a, pd.DataFrame) else not isinstance(b, pd.DataFrame) and a == b
    )


def _refuse_what_is_not_modelled(net: Net) -> None:
    found = [
        f"{name} {listing(net[name].index[net[name].in_service.to_numpy(bool)])}"
        for name in _NOT_MODELLED
        if len(net.get(name, ())) and net[name].in_service.any()
    ]
    if found:
        raise GridError(
            f"These elements cannot be modelled: {'; '.join(found)}. Set them out of service, "
            "and put a load, sgen or impedance in their place."
        )
    if net.get("user_pf_options", {}).get("tdpf"):
        raise GridError(
            "The temperature-dependent power flow (tdpf in net.user_pf_options) cannot be "
            "modelled. Give the line temperatures and use consider_line_temperature."
        )
