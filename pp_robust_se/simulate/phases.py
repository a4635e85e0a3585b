"""One phase of a three-phase power flow, laid out like a balanced one."""

import copy

import numpy as np
import pandas as pd

from ..adapter.grid import SIDES
from ..adapter.internals import Net
from ..adapter.three_phase.network import ACROSS_LEGS, ASYMMETRIC, SYMMETRIC
from ..model.sequences import PHASES


def one_phase(net: Net, phase: str) -> Net:
    """A copy whose balanced result tables hold this phase. Bus powers are those to earth."""

    def results_of(table: str) -> pd.DataFrame:
        results = net[f"res_{table}_3ph"].filter(like=f"_{phase}_")
        return results.rename(columns=lambda name: name.replace(f"_{phase}_", "_"))

    view, buses = copy.copy(net), results_of("bus")
    correction = _to_earth_less_legs(net)[:, PHASES.index(phase)]
    view["res_bus"] = buses.assign(
        p_mw=buses.p_mw + correction.real, q_mvar=buses.q_mvar + correction.imag
    )
    view["res_shunt"] = pd.DataFrame(0.0, net.shunt.index, ["p_mw", "q_mvar"])  # not in res_bus_3ph
    for table in ("line", "trafo"):
        view[f"res_{table}"] = results = results_of(table)
        for side in SIDES[table]:
            at_side = buses.reindex(net[table][f"{side}_bus"].reindex(results.index))
            results[[f"vm_{side}_pu", f"va_{side}_degree"]] = at_side[
                ["vm_pu", "va_degree"]
            ].to_numpy()
    # runpp_3ph misstates a source's zero sequence unless its impedance is that of the negative one.
    for bus in set(net.ext_grid.bus) & set(buses.index):
        view.res_bus.loc[bus, ["p_mw", "q_mvar"]] = -_outflow(view, bus)
    return view


def _outflow(view: Net, bus: int) -> np.ndarray:
    """P and Q into the branches at a bus; NaN if some of them have no results."""
    couplers = view.switch[(view.switch.et == "b") & view.switch.closed]
    others = [couplers.bus, couplers.element, view.impedance.from_bus, view.impedance.to_bus]
    if bus in np.concatenate([*others, view.shunt.bus]):
        return np.full(2, np.nan)
    flows = [
        view[f"res_{table}"].loc[
            view[table][f"{side}_bus"] == bus, [f"p_{side}_mw", f"q_{side}_mvar"]
        ]
        for table in ("line", "trafo")
        for side in SIDES[table]
    ]
    return np.nansum(np.vstack(flows).astype(float), axis=0)


def _to_earth_less_legs(net: Net) -> np.ndarray:
    """Buses × phase. For a delta element, res_bus_3ph has the powers of its legs."""
    buses = net.res_bus_3ph
    voltage = buses.filter(like="vm_").to_numpy(float) * np.exp(
        1j * np.radians(buses.filter(like="va_").to_numpy(float))
    )
    legs = np.zeros(voltage.shape, complex)
    for name in (*SYMMETRIC, *ASYMMETRIC):
        deltas = net[name][(net[name].type == "delta") & net[name].in_service]
        if name in SYMMETRIC:
            power = np.outer(deltas.p_mw + 1j * deltas.q_mvar, np.full(3, 1 / 3))
        else:
            power = np.column_stack(
                [deltas[f"p_{p}_mw"] + 1j * deltas[f"q_{p}_mvar"] for p in PHASES]
            )
        scale = (-1 if name.endswith("sgen") else 1) * deltas.scaling.to_numpy(float)
        np.add.at(legs, buses.index.get_indexer(deltas.bus), scale[:, None] * power)
    with np.errstate(invalid="ignore"):  # at buses without supply
        return np.nan_to_num(voltage * ((legs / (voltage @ ACROSS_LEGS.T)) @ ACROSS_LEGS) - legs)
