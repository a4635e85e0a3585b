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

Net = Any  # a pandapowerNet

_LOSSES = "pl_mw ql_mvar"
# The columns of pandapower's result tables, which a net need not have for elements that it lacks.
RESULT_COLUMNS = {
    name: pd.Index(columns.split())
    for name, columns in {
        "bus": "vm_pu va_degree p_mw q_mvar",
        "line": f"p_from_mw q_from_mvar p_to_mw q_to_mvar {_LOSSES} i_from_ka i_to_ka i_ka "
        "vm_from_pu va_from_degree vm_to_pu va_to_degree loading_percent",
        "trafo": f"p_hv_mw q_hv_mvar p_lv_mw q_lv_mvar {_LOSSES} i_hv_ka i_lv_ka "
        "vm_hv_pu va_hv_degree vm_lv_pu va_lv_degree loading_percent",
        "trafo3w": f"p_hv_mw q_hv_mvar p_mv_mw q_mv_mvar p_lv_mw q_lv_mvar {_LOSSES} "
        "i_hv_ka i_mv_ka i_lv_ka vm_hv_pu va_hv_degree vm_mv_pu va_mv_degree vm_lv_pu va_lv_degree "
        "va_internal_degree vm_internal_pu loading_percent",
        "impedance": f"p_from_mw q_from_mvar p_to_mw q_to_mvar {_LOSSES} i_from_ka i_to_ka",
        "switch": "i_ka loading_percent p_from_mw q_from_mvar p_to_mw q_to_mvar",
        "shunt": "p_mw q_mvar vm_pu",
    }.items()
}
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
# The columns that say what a branch can carry.
RATING_COLUMNS = {
    "line": ("max_i_ka", "df", "parallel"),
    "trafo": ("sn_mva", "df", "parallel"),
    "trafo3w": ("sn_hv_mva", "sn_mv_mva", "sn_lv_mva"),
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
        blank = {f"res_{name}_est": _blank_results(net, name) for name in RESULT_COLUMNS}
        net.update(blank)
        _extract_results_se(net, ppc)
        net["res_bus_est"]["p_mw"], net["res_bus_est"]["q_mvar"] = drawn.T
        return {name: net[name] for name in blank}


class _Tables(dict[str, Any]):
    """Some of a net's tables. pandapower reads them by key and as attributes."""

    __getattr__ = dict.__getitem__


@dataclass(frozen=True)
class TransformerModel:
    """What pandapower needs to model the transformers again. It pickles without pandapower."""

    tables: dict[str, Any]
    _ppc: dict[str, Any]
    _in_use: Mask

    def admittances(self, table: str, column: str, values: np.ndarray) -> Complexes:
        """Those of all the table's branches, with these values in that column. A branch that is
        not in use may lack its data, and gets zeros."""
        from pandapower import build_branch, pd2ppc_zero

        net = _Tables(self.tables | {table: self.tables[table].assign(**{column: values})})
        build = getattr(build_branch, f"_calc_{table}_parameter")
        of_table = slice(*net["_pd2ppc_lookups"]["branch"][table])
        in_use = self._in_use[of_table]

        def built(by: Any, dtype: type, *sequence: int) -> Complexes:
            ppc = self._ppc | {"branch": self._ppc["branch"].astype(dtype)}
            by(net, ppc, *sequence)
            two_ports = np.zeros((len(in_use), 2, 2), complex)
            two_ports[in_use] = _two_ports(ppc["branch"][of_table][in_use])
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
        is_slack = net.gen["slack"].to_numpy(bool)
        scratch["gen"] = scratch["gen"].iloc[is_slack if is_slack.any() else slice(0)]
    if phases == 3:
        power = net.ext_grid.s_sc_max_mva.astype(float).clip(upper=1e15)  # inf is an infinite bus
        scratch["ext_grid"] = scratch["ext_grid"].assign(s_sc_max_mva=power)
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
            f"Mend it until runpp{'_3ph' if phases == 3 else ''} accepts it."
        ) from error

    bus, branch, in_use = live["bus"], live["branch"], live["internal"]["branch_is"]
    number = np.where(in_use, np.cumsum(in_use) - 1, -1)
    lookups = scratch["_pd2ppc_lookups"]
    branches = {name: number[first:end] for name, (first, end) in lookups["branch"].items()}
    impedance = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
    others = branch[:, [idx_brch.BR_B, idx_brch.TAP, idx_brch.SHIFT]].sum(axis=1)
    if faulty := _names(scratch, branches, (impedance == 0) | ~np.isfinite(impedance + others)):
        raise GridError(
            f"The impedance is zero, or it or the ratio is not a number, in {listing(faulty)}. "
            "Give it a value, or join the buses with a bus-bus switch."
        )
    node = lookups["bus"][net.bus.index.to_numpy()]
    node = np.where(node < len(bus), node, -1)
    if sequences is not None:
        _require_sequences(scratch, branches, pd.Series(node, net.bus.index), sequences)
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
    return Conversion(network, node, branches, left_out, scratch, ppc, in_use, sequences)


def _has_plain_shunts(net: Net) -> bool:
    """These are quicker to add without pandapower. Any others need its checks."""
    shunts = net.shunt
    if not len(shunts) or has_tabulated_steps(shunts):
        return False
    columns = ("p_mw", "q_mvar", "vn_kv", "step", "in_service")
    return all(name in shunts and shunts[name].to_numpy().dtype.kind in "biuf" for name in columns)


def has_tabulated_steps(shunts: pd.DataFrame) -> bool:
    if "step_dependency_table" not in shunts:
        return False
    cells = shunts["step_dependency_table"].to_numpy()
    return bool(cells[~pd.isna(cells)].any())


def _sequences(net: Net, positive: dict[str, Any]) -> Sequences:
    from pandapower.build_bus import _add_ext_grid_sc_impedance
    from pandapower.pd2ppc import _pd2ppc
    from pandapower.pypower.idx_brch import BR_R, BR_X
    from pandapower.pypower.idx_bus import BS, GS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own copies, and faulty data that we name later
        negative = _pd2ppc(net, sequence=2)[1]
        _add_ext_grid_sc_impedance(net, negative)
        cases = (_pd2ppc(net, sequence=0)[1], positive, negative)
        shunts = np.column_stack([case["bus"][:, [GS, BS]] @ [1, 1j] for case in cases])
        zero = cases[0]["branch"]
        is_short = ~(np.abs(zero[:, BR_R] + 1j * zero[:, BR_X]) > 0)
        zero[is_short, BR_X] = 1.0  # or pandapower would raise an error that names no branch
        admittance = in_phases(*(_two_ports(case["branch"]) for case in cases))
        admittance[is_short] = np.nan
        return Sequences(admittance, (shunts[:, ::2] - shunts[:, [1]]) / net.sn_mva)


def _two_ports(branch: Floats) -> Complexes:
    from pandapower.pypower.makeYbus import branch_vectors

    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    return np.column_stack([from_from, from_to, to_from, to_to]).reshape(-1, 2, 2)


def model_options(net: Net) -> dict[str, Any]:
    """The net's own choices among `MODEL_OPTIONS`."""
    given = net.get("user_pf_options", {})
    chosen = {name: given[name] for name in MODEL_OPTIONS if name in given}
    if "calculate_voltage_angles" in chosen:  # runpp only tests it for truth, so "auto" is True
        chosen["calculate_voltage_angles"] = bool(chosen["calculate_voltage_angles"])
    return chosen


def trafo_loading(net: Net) -> str:
    """Return whether a transformer's loading goes by "power" or by "current"."""
    return model_options(net).get("trafo_loading", MODEL_OPTIONS["trafo_loading"])


def ratings_in(net: Net) -> dict[str, tuple[str, ...]]:
    """Return the columns from which pandapower works out this net's loadings, by table."""
    columns = RATING_COLUMNS | ({"switch": ("in_ka",)} if "in_ka" in net.switch else {})
    return {name: columns[name] for name in columns if len(net[name])}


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
    make_convertible(scratch)
    if len(net.switch) and net.switch.z_ohm.hasnans:  # runpp's default fuses such a coupler
        scratch["switch"] = scratch["switch"].assign(z_ohm=net.switch.z_ohm.astype(float).fillna(0))
    return scratch


def make_convertible(net: Net) -> None:
    """Replace the tables that pandapower would refuse or misread by equivalent ones."""
    for name, columns in (BUS_COLUMNS | {"switch": ("bus", "element")}).items():
        for column in columns if len(net.get(name, ())) else ():
            if net[name][column].dtype.kind not in "iu":
                net[name] = net[name].astype({column: np.int64})
    for name, columns in ratings_in(net).items():
        for column in columns:
            dtype = net[name][column].dtype
            if not isinstance(dtype, np.dtype) or dtype.kind not in "iuf":  # with None or NA, say
                ratings = pd.to_numeric(net[name][column]).astype(float)
                net[name] = net[name].assign(**{column: ratings})
    for name in ("trafo", "trafo3w"):
        # pandapower gives all the transformers that share a tap table the step of one of them.
        if (is_tabular := has_tap_table(net[name])).any():
            numbers = net[name].id_characteristic_table[is_tabular].dropna()
            copy_tap_tables(net, name, numbers.index[numbers.duplicated()])


def has_tap_table(transformers: pd.DataFrame) -> Mask:
    """Return which transformers take their ratio from net.trafo_characteristic_table."""
    if "tap_dependency_table" not in transformers:
        return np.zeros(len(transformers), bool)
    return np.array(transformers.tap_dependency_table.to_numpy(na_value=False), bool)


def lacks_changer_type(transformers: pd.DataFrame) -> Mask:
    """Return the transformers whose tap_pos pandapower ignores, as their changer has no type."""
    if "tap_changer_type" not in transformers:
        return np.zeros(len(transformers), bool)
    cells = transformers.tap_changer_type.to_numpy(object, na_value="")
    return np.isin(cells.astype(str), ("", "None", "nan")) & ~has_tap_table(transformers)


def copy_tap_tables(net: Net, table: str, elements: pd.Index) -> None:
    """Give each of these transformers a tap table of its own. No table is changed in place."""
    if not len(elements) or "trafo_characteristic_table" not in net:
        return
    steps, net[table] = net.trafo_characteristic_table, net[table].copy()
    numbers = steps.id_characteristic.max() + 1 + np.arange(len(elements))
    copies = [
        steps[steps.id_characteristic == shared].assign(id_characteristic=number)
        for shared, number in zip(
            net[table].id_characteristic_table[elements], numbers, strict=True
        )
    ]
    net["trafo_characteristic_table"] = pd.concat([steps, *copies], ignore_index=True)
    net[table].loc[elements, "id_characteristic_table"] = numbers


def _blank_results(net: Net, name: str) -> pd.DataFrame:
    index, columns = net[name].index, RESULT_COLUMNS[name]
    return pd.DataFrame(np.nan, index, columns.copy())


def empty_results(net: Net) -> dict[str, pd.DataFrame]:
    """Return pandapower's estimation tables without rows."""
    return {f"res_{name}_est": _blank_results(net, name).iloc[:0] for name in RESULT_COLUMNS}


def _require_sequences(
    net: Net, branches: dict[str, Ints], node_of_bus: pd.Series, sequences: Sequences
) -> None:
    faulty = _names(net, branches, ~np.isfinite(sequences.admittance.sum(axis=(1, 2))))
    nodes = np.flatnonzero(~np.isfinite(sequences.sources).all(axis=1))
    at_fault = node_of_bus.reindex(net.ext_grid.bus).isin(nodes).to_numpy()
    if faulty := faulty + [f"ext_grid {k}" for k in net.ext_grid.index[at_fault]]:
        raise GridError(
            f"The zero-sequence or short-circuit data of {listing(faulty)} give no impedance. "
            "Make sure that it is not zero, and that vkr0_percent is below vk0_percent."
        )


def _names(net: Net, branches: dict[str, Ints], chosen: Mask) -> list[str]:
    """Return the names of the elements that the chosen branches belong to."""
    return sorted(
        {
            f"{name} {net[name].index[position % len(net[name])]}"
            for name, numbers in branches.items()
            for position in np.flatnonzero(np.append(chosen, False)[numbers])
        }
    )
