"""Every call into pandapower's private API, made on a shallow copy so that the net is untouched.

pandapower is imported inside the functions: the workers of a time series never need it, and start
seconds sooner without it.
"""

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Complexes, Floats, Ints, Mask
from ..errors import GridError, listing
from ..model.network import Network, charging_of
from ..model.sequences import in_phases
from .quick_table import QuickTable, cells_of, plain

Net = Any  # a pandapowerNet

RESULT_ELEMENTS = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt")
# The options of a power flow that change the model, as pandapower's estimator sets them.
MODEL_OPTIONS = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "trafo_loading": "power",
    "trafo_model": "t",
}
BUS_COLUMNS = {
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    **dict.fromkeys(
        ("switch", "load", "sgen", "gen", "ext_grid", "shunt", "ward", "xward", "storage"), ("bus",)
    ),
    **dict.fromkeys(("motor", "asymmetric_load", "asymmetric_sgen", "svc", "ssc"), ("bus",)),
}
# Their inner nodes say nothing about the grid, so they are modelled as injections at their bus.
_WITHOUT_INNER_NODES = ("xward", "svc", "ssc", "vsc", "tcsc")
_LOADING_LIMIT = "max_loading_percent"  # for the optimal power flow alone, and slow to convert
_TRANSFORMER_DATA = (
    *("trafo", "trafo3w", "bus", "sn_mva", "_options", "_pd2ppc_lookups"),
    *("trafo_characteristic_table", "characteristic"),
)


class Sequences(NamedTuple):
    """What the zero and the negative sequence add to a conversion."""

    admittance: Complexes  # branches × 6 × 6
    sources: Complexes  # nodes × (zero, negative): the admittances of their external grids


@dataclass(frozen=True)
class Conversion:
    """pandapower's own per-unit case, and the way back from it. With `sequences`, it is the
    positive one, and the base of power is that of one phase."""

    network: Network
    node_of_bus: Ints  # by position in net.bus; −1 where it is not energised
    branches: dict[str, Ints]  # each table's branches in the network, or −1; trafo3w has three runs
    left_out: tuple[str, ...]  # the tables whose constant admittances the network still lacks
    _copy: Net
    _ppc: dict[str, Any]
    _in_use: Mask
    sequences: Sequences | None = None

    @property
    def with_impedance(self) -> Mask:
        """The rows of net.switch that are branches."""
        return self._copy["_impedance_bb_switches"]

    def transformer_model(self) -> "TransformerModel":
        tables = {name: self._copy[name] for name in _TRANSFORMER_DATA if name in self._copy}
        ppc = {name: self._ppc[name] for name in ("bus", "branch", "baseMVA")}
        return TransformerModel(tables, ppc, self._in_use)

    def result_tables(
        self, network: Network, voltage: Complexes, drawn: Floats
    ) -> dict[str, pd.DataFrame]:
        """For these node voltages, and P and Q at each bus. Those of the shunts are left NaN."""
        from pandapower.pypower import idx_brch, idx_bus
        from pandapower.results import _extract_results_se

        ppc, nodes = self._ppc, network.size
        ppc["bus"][:nodes, idx_bus.VM] = np.abs(voltage)
        ppc["bus"][:nodes, idx_bus.VA] = np.degrees(np.angle(voltage))
        power = voltage[network.ends.ravel()] * np.conj(network.end_currents @ voltage)
        flows = (ppc["baseMVA"] * power).view(float).reshape(-1, 4)
        ppc["branch"][self._in_use, idx_brch.PF : idx_brch.QT + 1] = flows
        net = self._copy
        blank = {f"res_{name}_est": _blank_results(net, name) for name in RESULT_ELEMENTS}
        net.update(blank)
        _extract_results_se(net, ppc)
        net["res_bus_est"]["p_mw"], net["res_bus_est"]["q_mvar"] = drawn.T
        return {name: plain(net[name]) for name in blank}


@dataclass(frozen=True)
class TransformerModel:
    """What pandapower needs to model the transformers again. It pickles without pandapower."""

    tables: dict[str, Any]
    _ppc: dict[str, Any]
    _in_use: Mask

    def admittances(self, table: str, column: str, values: Floats) -> Complexes:
        """Those of all the table's branches, with these values in that column. A branch that is
        not in use may lack its data, and gets zeros."""
        from pandapower import build_branch, pd2ppc_zero
        from pandapower.auxiliary import ADict

        net = ADict(self.tables | {table: self.tables[table].assign(**{column: values})})
        build = getattr(build_branch, f"_calc_{table}_parameter")
        own = slice(*net["_pd2ppc_lookups"]["branch"][table])
        in_use = self._in_use[own]

        def built(by: Any, dtype: type, *sequence: int) -> Complexes:
            ppc = self._ppc | {"branch": self._ppc["branch"].astype(dtype)}
            by(net, ppc, *sequence)
            two_ports = np.zeros((len(in_use), 2, 2), complex)
            two_ports[in_use] = _two_ports(ppc["branch"][own][in_use])
            return two_ports

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the conversion has said it all
            if net["_options"]["mode"] != "pf_3ph":
                return built(build, float)
            zero = built(pd2ppc_zero._add_trafo_sc_impedance_zero, complex)
            return in_phases(zero, built(build, float, 1), built(build, float, 2))


def convert(net: Net, phases: int = 1) -> Conversion:
    from pandapower.auxiliary import _init_runse_options
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower import idx_brch, idx_bus

    left_out = _WITHOUT_INNER_NODES + ("shunt",) * (phases == 1 and _has_plain_shunts(net))
    scratch, chosen = _scratch_copy(net, left_out), model_options(net)
    is_distributed = chosen.pop("distributed_slack", False)
    _init_runse_options(scratch, v_start=None, delta_start=None, calculate_voltage_angles=True)
    scratch["_options"].update(chosen)
    scratch["_options"]["numba"] = False  # its kernels would be compiled in every new process
    if phases == 1 and "slack" in net.gen:  # the other generators are no part of the model
        is_slack = cells_of(net.gen, "slack", bool)
        scratch["gen"] = scratch["gen"].iloc[is_slack if is_slack.any() else slice(0)]
    if phases == 3:
        scratch["_options"].update(mode="pf_3ph", init_vm_pu="flat", init_va_degree="flat")
    try:
        with warnings.catch_warnings():
            # They are about the net's format or pandapower's code, and not about the estimate.
            warnings.simplefilter("ignore", DeprecationWarning)
            ppc, live = _pd2ppc(scratch, sequence=1 if phases == 3 else None)
            sequences = _sequences(scratch, live) if phases == 3 else None
    except Exception as error:  # it raises whatever a faulty table leads it into
        cause = str(error).strip().split("\n")[0][:300]
        raise GridError(
            f"pandapower cannot convert this net ({type(error).__name__}: {cause}). "
            f"Mend it until runpp{'_3ph' * (phases == 3)} accepts it."
        ) from error

    bus, branch, in_use = live["bus"], live["branch"], live["internal"]["branch_is"]
    number = np.where(in_use, np.cumsum(in_use) - 1, -1)
    lookups = scratch["_pd2ppc_lookups"]
    branches = {name: number[first:end] for name, (first, end) in lookups["branch"].items()}
    impedance = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
    others = branch[:, [idx_brch.BR_B, idx_brch.TAP, idx_brch.SHIFT]].sum(axis=1)
    _require_impedances(scratch, branches, impedance, others)
    admittance, is_line = _two_ports(branch), np.zeros(len(branch) + 1, bool)
    is_line[branches.get("line", [])] = True
    references = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF)
    network = Network(
        ends=branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64),
        admittance=admittance,
        charging=charging_of(admittance) * is_line[:-1, None, None],
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / net.sn_mva,
        base_kv=bus[:, idx_bus.BASE_KV].copy(),
        references=references,
        reference_angles=np.radians(bus[references, idx_bus.VA]),
    )
    if is_distributed and phases == 1:  # only one slack keeps its angle
        first = np.sort(np.unique(network.areas[references], return_index=True)[1])
        angles = network.reference_angles[first]
        network = replace(network, references=references[first], reference_angles=angles)
    node = lookups["bus"][net.bus.index.to_numpy()]
    node = np.where(node < len(bus), node, -1)
    return Conversion(network, node, branches, left_out, scratch, ppc, in_use, sequences)


def _has_plain_shunts(net: Net) -> bool:
    """These are quicker to add without pandapower. Any others need its checks."""
    shunts = net.shunt
    if not len(shunts) or has_tabulated_steps(shunts):
        return False
    columns = ("p_mw", "q_mvar", "vn_kv", "step", "in_service")
    return all(name in shunts and cells_of(shunts, name).dtype.kind in "biuf" for name in columns)


def has_tabulated_steps(shunts: pd.DataFrame) -> bool:
    if "step_dependency_table" not in shunts:
        return False
    cells = cells_of(shunts, "step_dependency_table")
    return bool(cells[~pd.isna(cells)].any())


def _sequences(net: Net, positive: dict[str, Any]) -> Sequences:
    from pandapower.build_bus import _add_ext_grid_sc_impedance
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower.idx_bus import BS, GS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own copies, and data that are not in use
        negative = _pd2ppc(net, sequence=2)[1]
        _add_ext_grid_sc_impedance(net, negative)
        zero = _pd2ppc(net, sequence=0)[1]
    cases = (zero, positive, negative)
    shunts = np.column_stack([case["bus"][:, [GS, BS]] @ [1, 1j] for case in cases]) / net.sn_mva
    admittance = in_phases(*(_two_ports(case["branch"]) for case in cases))
    return Sequences(admittance, shunts[:, ::2] - shunts[:, [1]])


def _two_ports(branch: Floats) -> Complexes:
    from pandapower.pypower.makeYbus import branch_vectors

    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    return np.column_stack([from_from, from_to, to_from, to_to]).reshape(-1, 2, 2)


def model_options(net: Net) -> dict[str, Any]:
    """The net's own choices among `MODEL_OPTIONS`."""
    given = net.get("user_pf_options", {})
    chosen = {name: given[name] for name in MODEL_OPTIONS if name in given}
    if isinstance(chosen.get("calculate_voltage_angles"), str):  # "auto": in a meshed HV grid
        passed = np.intersect1d(net.line.from_bus, net.line.to_bus)
        chosen["calculate_voltage_angles"] = bool((net.bus.vn_kv.reindex(passed) > 70).any())
    return chosen


def fitted_injections(estimation: Any) -> tuple[Ints, Complexes]:
    """After pandapower's estimator has run with `recycle`: its node for each bus, and the power
    that each node draws without its shunts, in MVA."""
    from pandapower.pypower import idx_bus

    net, bus = estimation.net, estimation.ppc["bus"]
    node = net["_pd2ppc_lookups"]["bus"][net.bus.index.to_numpy()]
    return node, bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]


def _scratch_copy(net: Net, left_out: tuple[str, ...]) -> Net:
    """Shares the net's tables, but for those that need tidying or that the conversion writes to."""
    scratch = copy.copy(net)
    scratch["_pd2ppc_lookups"] = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch"))
    for name in left_out:
        if len(net.get(name, ())):
            scratch[name] = net[name].iloc[:0]
    for name in ("shunt", "trafo", "trafo3w"):
        if len(scratch[name]):
            scratch[name] = table = net[name].copy()
            # On any other kind of index, each `series[mask] = …` formats an error that it drops.
            if np.array_equal(
                table.index, numbered := pd.RangeIndex(len(table), name=table.index.name)
            ):
                table.index = numbered
    if _LOADING_LIMIT in net.line:  # renaming it is quicker than dropping it
        scratch["line"] = lines = net.line.copy(deep=False)
        names = lines.columns.to_numpy(object)
        lines.columns = pd.Index(np.where(names == _LOADING_LIMIT, "_unused", names), object)
    for name, columns in BUS_COLUMNS.items():
        for column in columns if len(scratch.get(name, ())) else ():
            if scratch[name][column].dtype.kind not in "iu":
                scratch[name] = scratch[name].astype({column: np.int64})
    if len(net.switch) and net.switch.z_ohm.hasnans:  # runpp's default fuses such a coupler
        scratch["switch"] = scratch["switch"].assign(z_ohm=net.switch.z_ohm.astype(float).fillna(0))
    return scratch


def _blank_results(net: Net, name: str) -> pd.DataFrame:
    index, empty = net[name].index, net[f"_empty_res_{name}"]
    if not len(index):
        return empty.copy(deep=False)
    return QuickTable(np.full((empty.shape[1], len(index)), np.nan).T, index, empty.columns)


def empty_results(net: Net) -> dict[str, pd.DataFrame]:
    """pandapower's estimation tables without rows."""
    return {f"res_{name}_est": net[f"_empty_res_{name}"].copy() for name in RESULT_ELEMENTS}


def _require_impedances(
    net: Net, branches: dict[str, Ints], impedance: Complexes, others: Floats
) -> None:
    faulty = np.flatnonzero((impedance == 0) | ~np.isfinite(impedance + others))
    if not len(faulty):
        return
    names = {
        f"{name} {net[name].index[position % len(net[name])]}"
        for name, numbers in branches.items()
        for position in np.flatnonzero(np.isin(numbers, faulty))
    }
    raise GridError(
        f"The impedance is zero, or it or the ratio is not a number, in {listing(sorted(names))}. "
        "Give it a value, or join the buses with a bus-bus switch."
    )
