"""Every call into pandapower's private API, made on a shallow copy so that the net is untouched.

pandapower is imported inside the functions: the workers of a time series never need it, and start
seconds sooner without it.
"""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Complexes, Floats, Ints, Mask
from ..errors import GridError
from ..model.network import Network

Net = Any  # a pandapowerNet

RESULT_ELEMENTS = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")
_MODEL_OPTIONS = (
    "calculate_voltage_angles",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_loading",
    "trafo_model",
)
# Their inner nodes say nothing about the grid, so they are modelled as injections at their bus.
_WITHOUT_INNER_NODES = ("xward", "svc", "ssc", "vsc", "tcsc")


@dataclass(frozen=True)
class Conversion:
    """pandapower's own per-unit case, and the way back from it."""

    network: Network
    node_of_bus: Ints  # by position in net.bus; −1 where it is not energised
    branches: dict[str, Ints]  # each table's branches in the network, or −1; trafo3w has three runs
    _copy: Net
    _case: dict[str, Any]
    _in_use: Mask

    def branch_tables(self, voltage: Complexes) -> dict[str, pd.DataFrame]:
        """pandapower's result tables for these node voltages. Bus and shunt powers are left NaN."""
        from pandapower.pypower import idx_brch, idx_bus
        from pandapower.results import _extract_results_se, init_results

        case, nodes = self._case, self.network.size
        case["bus"][:nodes, idx_bus.VM] = np.abs(voltage)
        case["bus"][:nodes, idx_bus.VA] = np.degrees(np.angle(voltage))
        power = voltage[self.network.ends.ravel()] * np.conj(self.network.end_currents @ voltage)
        flows = (case["baseMVA"] * power).view(float).reshape(-1, 4)
        case["branch"][self._in_use, idx_brch.PF : idx_brch.QT + 1] = flows
        init_results(self._copy, mode="se")
        _extract_results_se(self._copy, case)
        return {f"res_{name}_est": self._copy[f"res_{name}_est"] for name in RESULT_ELEMENTS}


def convert(net: Net) -> Conversion:
    from pandapower.auxiliary import _init_runse_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch, idx_bus
    from pandapower.pypower.makeYbus import branch_vectors

    scratch = copy.copy(net)
    scratch["_pd2ppc_lookups"] = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch"))
    scratch["shunt"] = net.shunt.copy()  # the conversion fills in missing vn_kv
    for name in _WITHOUT_INNER_NODES:
        if len(net.get(name, ())):
            scratch[name] = net[name].iloc[:0]
    _init_runse_options(scratch, v_start=None, delta_start=None, calculate_voltage_angles=True)
    chosen = net.get("user_pf_options", {})
    scratch["_options"].update({name: chosen[name] for name in _MODEL_OPTIONS if name in chosen})
    scratch["_options"]["numba"] = False  # its kernels would be compiled in every new process
    try:
        with warnings.catch_warnings():
            # These are about the net's format or pandapower's code, and not about the estimate.
            warnings.simplefilter("ignore", DeprecationWarning)
            case, live = _pd2ppc(scratch)
    except (UserWarning, KeyError, IndexError, ValueError, FloatingPointError) as error:
        raise GridError(
            f"pandapower cannot convert this net: {error}. Mend it until runpp accepts it."
        ) from error

    bus, branch, in_use = live["bus"], live["branch"], live["internal"]["branch_is"]
    number = np.where(in_use, np.cumsum(in_use) - 1, -1)
    lookups = scratch["_pd2ppc_lookups"]
    branches = {name: number[first:end] for name, (first, end) in lookups["branch"].items()}
    impedance = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
    _require_impedances(scratch, branches, impedance, branch[:, idx_brch.BR_B])
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    references = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF)
    network = Network(
        ends=branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64),
        admittance=np.column_stack([from_from, from_to, to_from, to_to]).reshape(-1, 2, 2),
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / net.sn_mva,
        base_kv=bus[:, idx_bus.BASE_KV].copy(),
        references=references,
        reference_angles=np.radians(bus[references, idx_bus.VA]),
    )
    node = lookups["bus"][net.bus.index.to_numpy()]
    return Conversion(network, np.where(node < len(bus), node, -1), branches, scratch, case, in_use)


def empty_results(net: Net) -> dict[str, pd.DataFrame]:
    """pandapower's estimation tables without rows."""
    return {f"res_{name}_est": net[f"_empty_res_{name}"].copy() for name in RESULT_ELEMENTS}


def _require_impedances(
    net: Net, branches: dict[str, Ints], impedance: Complexes, charging: Floats
) -> None:
    faulty = np.flatnonzero((impedance == 0) | ~np.isfinite(impedance + charging))
    if not len(faulty):
        return
    names = {
        f"{name} {net[name].index[position % len(net[name])]}"
        for name, numbers in branches.items()
        for position in np.flatnonzero(np.isin(numbers, faulty))
    }
    raise GridError(
        f"The impedance is zero or not a number in {', '.join(sorted(names))}. "
        "Give it a value, or join the buses with a bus-bus switch."
    )
