"""The elements that draw or feed power at a bus, numbered in one run."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Complexes, Floats, Ints, Mask
from ..errors import GridError, listing
from ..model.sequences import PHASES
from .internals import Net, has_tabulated_steps
from .lookup import positions_in

# Table, bus column, and the sign that turns its own convention into power drawn.
_TABLES = (
    ("load", "bus", 1),
    ("sgen", "bus", -1),
    ("gen", "bus", -1),
    ("ext_grid", "bus", -1),
    ("shunt", "bus", 1),
    ("ward", "bus", 1),
    ("xward", "bus", 1),
    ("storage", "bus", 1),
    ("motor", "bus", 1),
    ("asymmetric_load", "bus", 1),
    ("asymmetric_sgen", "bus", -1),
    ("svc", "bus", 1),
    ("ssc", "bus", 1),
    ("dcline", "from_bus", 1),
    ("dcline", "to_bus", 1),
)
ELEMENT_TABLES = tuple(dict.fromkeys(name for name, _, _ in _TABLES))
UNKNOWN = complex(np.nan, np.nan)


@dataclass(frozen=True)
class Elements:
    table: np.ndarray  # the name of each element's table
    label: Ints  # its index there
    first: dict[str, int]  # the number of each table's first element; for dclines, its to end
    busbar: Ints  # the position of its bus in net.bus
    alive: Mask  # in service, at an energised bus
    sign: Floats
    shunt_power: Complexes  # per unit, drawn at 1 pu by its constant admittance
    end: Ints  # the branch end through which it draws its power; −1 if that power is free
    phases: int = 1  # the entries of each element


def read_elements(net: Net, node_of_bus: Ints) -> Elements:
    present = [(name, bus, sign) for name, bus, sign in _TABLES if len(net.get(name, ()))]
    names, _, signs = zip(*present, strict=True)  # a converted net has a slack, at least
    sizes = [len(net[name]) for name in names]
    buses = np.concatenate([net[name][bus].to_numpy(np.int64) for name, bus, _ in present])
    busbar = positions_in(net.bus.index, buses)
    in_service = np.concatenate([net[name]["in_service"].to_numpy(bool) for name in names])
    alive = in_service & (busbar >= 0) & (node_of_bus[busbar] >= 0)
    shunt_power = np.concatenate([_shunt_power(net, name) for name in names]) / net.sn_mva
    table, label = np.repeat(names, sizes), np.concatenate([net[name].index for name in names])
    if (blank := alive & ~np.isfinite(shunt_power)).any():
        faulty = listing(map("{} {}".format, table[blank], label[blank]))
        raise GridError(f"The power at rated voltage is not a number in {faulty}. Fill it in.")
    return Elements(
        table=table,
        label=label,
        first=dict(zip(names, np.cumsum([0, *sizes]).tolist(), strict=False)),
        busbar=busbar,
        alive=alive,
        sign=np.repeat(signs, sizes).astype(float),
        shunt_power=np.where(alive, shunt_power, 0),
        end=np.full(len(table), -1),
    )


def scheduled_power(net: Net, elements: Elements) -> Complexes:
    """What the tables give for each element's free power, per unit in its own convention.

    NaN stands where the power flow and not the table decides.
    """
    power = np.full(len(elements.table), UNKNOWN)
    for name in elements.first:
        scheduled = _scheduled(name, net)
        power[elements.table == name] = (
            scheduled if elements.phases == 1 else _by_phase(name, net, scheduled)
        )
    return (power.view(float) / net.sn_mva).view(complex)


def _by_phase(name: str, net: Net, total: Complexes | complex) -> Complexes:
    table = net[name]
    if not name.startswith("asymmetric"):
        total = np.array(np.broadcast_to(total, len(table)), complex)
        return np.repeat((total.view(float) / 3).view(complex), 3)
    by_phase = [
        _complex(table[f"p_{p}_mw"] * table.scaling, table[f"q_{p}_mvar"] * table.scaling)
        for p in PHASES
    ]
    return np.column_stack(by_phase).ravel()


def _scheduled(name: str, net: Net) -> Complexes | complex:
    table = net[name]
    if name in ("load", "sgen", "storage"):
        return _complex(table.p_mw * table.scaling, table.q_mvar * table.scaling)
    if name == "gen":
        return _complex((table.p_mw * table.scaling).mask(table.slack.astype(bool)), np.nan)
    if name == "ward":
        return _complex(table.ps_mw, table.qs_mvar)
    if name == "xward":
        return _complex(table.ps_mw, np.nan)
    if name == "dcline":  # its from ends, then its to ends
        sent, is_forward = table.p_mw.abs(), table.p_mw > 0
        arrives = sent * (1 - table.loss_percent / 100) - table.loss_mw
        ends = [sent.where(is_forward, -arrives), sent.where(~is_forward, -arrives)]
        return _complex(pd.concat(ends), np.nan)
    if name == "svc":
        angle = np.radians(table.thyristor_firing_angle_degree.astype(float))
        conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
        siemens = conducting / table.x_l_ohm + 1 / table.x_cvar_ohm
        q = siemens * net.bus.vn_kv.reindex(table.bus).to_numpy(float) ** 2
        return _complex(0 * q, q.mask(table.controllable.astype(bool)))
    if name == "ssc":
        return np.where(table.controllable.astype(bool), complex(0, np.nan), UNKNOWN)
    if name == "motor":
        p = table.pn_mech_mw * table.loading_percent / table.efficiency_percent * table.scaling
        return _complex(p, p * np.tan(np.arccos(table.cos_phi.astype(float))))
    if name.startswith("asymmetric"):
        p = table[["p_a_mw", "p_b_mw", "p_c_mw"]].sum(axis=1)
        q = table[["q_a_mvar", "q_b_mvar", "q_c_mvar"]].sum(axis=1)
        return _complex(p * table.scaling, q * table.scaling)
    return 0j if name == "shunt" else UNKNOWN


def _shunt_power(net: Net, name: str) -> Complexes:
    table = net[name]
    if name in ("ward", "xward"):
        return _complex(table.pz_mw, table.qz_mvar)
    if name != "shunt":
        return np.zeros(len(table), complex)
    power = _complex(*(table[column].to_numpy(float) for column in ("p_mw", "q_mvar")))
    power *= table["step"].to_numpy(float)
    if has_tabulated_steps(table):
        tabulated = table.step_dependency_table.eq(True).to_numpy()
        steps = net.shunt_characteristic_table.groupby(["id_characteristic", "step"])
        wanted = table.loc[tabulated, ["id_characteristic_table", "step"]]
        found = steps[["p_mw", "q_mvar"]].sum().reindex(pd.MultiIndex.from_frame(wanted))
        found = found.astype(float).fillna(0.0)  # as the power flow reads a blank
        power[tabulated] = _complex(found.p_mw, found.q_mvar)
    return power * _to_bus_voltage(net)


def power_of_a_step(net: Net) -> Complexes:
    """Return what one step of each shunt draws at 1 pu, in MVA; NaN if its steps are tabulated."""
    table = net.shunt
    power = _complex(*(table[column].to_numpy(float) for column in ("p_mw", "q_mvar")))
    if has_tabulated_steps(table):
        power[table.step_dependency_table.eq(True).to_numpy()] = UNKNOWN
    return power * _to_bus_voltage(net)


def _to_bus_voltage(net: Net) -> Floats:
    at_bus = positions_in(net.bus.index, net.shunt["bus"].to_numpy(np.int64))
    ratio = net.bus["vn_kv"].to_numpy(float)[at_bus] / net.shunt["vn_kv"].to_numpy(float)
    return np.where(np.isnan(ratio), 1.0, ratio) ** 2


def _complex(p: pd.Series | Floats, q: pd.Series | Floats | float) -> Complexes:
    """p + jq, without a NaN in one spoiling the other."""
    power = np.empty(len(p), complex)
    power.real, power.imag = np.asarray(p, float), np.asarray(q, float)
    return power
