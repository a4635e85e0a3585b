"""Every line and every coupler of a 110 kV grid in the wrong state, in turn."""

import copy
import logging
import time
import warnings

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from joblib import Parallel, delayed

from pp_robust_se import estimate
from tests import switchyards

GRID = "1-HV-mixed--0-sw"


def tripped(model, real, line):
    real.line.loc[line, "in_service"] = False


def logged_open(model, real, line):
    ends = model.line.loc[line, ["from_bus", "to_bus"]].to_numpy()
    switches = model.switch
    beside = (switches.et == "b") & (switches.bus.isin(ends) | switches.element.isin(ends))
    at_end = (switches.et == "l") & (switches.element == line)
    in_bay = beside & (model.bus.type[ends] == "auxiliary").all()
    model.switch.loc[in_bay | at_end, "closed"] = False
    if not (in_bay | at_end).any():
        model.line.loc[line, "in_service"] = False


def coupler_switched(model, real, switch):
    real.switch.loc[switch, "closed"] = not real.switch.closed[switch]


def couplers_of(net):
    """The breakers whose sides reach two different busbars, and no branch or load, in a bay."""
    between = net.switch[net.switch.et == "b"]
    is_busbar = net.bus.type != "auxiliary"
    ends = [*net.line.from_bus, *net.line.to_bus, *net.trafo.hv_bus, *net.trafo.lv_bus]
    graph = nx.Graph(between[["bus", "element"]].to_numpy().tolist())
    bays = graph.subgraph(net.bus.index[~is_busbar])
    for switch, row in between[between.type == "CB"].iterrows():
        inner = [bus for bus in (row.bus, row.element) if not is_busbar[bus]]
        if not any(nx.node_connected_component(bays, bus) & {*ends} for bus in inner):
            yield switch


def run(net, event, element):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    model, real = copy.deepcopy(net), copy.deepcopy(net)
    event(model, real, element)
    real.ext_grid["va_degree"] += np.linspace(0, 1.5, len(real.ext_grid))
    try:
        real = switchyards.read(model, real, element)
    except pp.LoadflowNotConverged:
        return None
    start = time.process_time()
    result = estimate(model)
    seconds = time.process_time() - start
    if not result:
        return {"failed": 1, "seconds": seconds}
    off = (model.res_bus_est.vm_pu - real.res_bus.vm_pu).abs() / model.res_bus_std_est.vm_pu
    return {
        "failed": 0,
        "wrong flow": switchyards.has_wrong_flow(model, real),
        "wrong voltage": off.max() > 6,
        "false flags": len(result.bad),
        "seconds": seconds,
    }


def tables():
    import simbench

    net, rows = simbench.get_simbench_net(GRID), []
    net.trafo["tap_changer_type"], net["profiles"] = "Ratio", {}
    for event, elements in (
        (tripped, net.line.index),
        (logged_open, net.line.index),
        (coupler_switched, [*couplers_of(net)]),
    ):
        runs = Parallel(-1)(delayed(run)(net, event, element) for element in elements)
        table = pd.DataFrame([each for each in runs if each]).astype(float)
        counts = table.drop(columns="seconds").sum().astype(int)
        name, seconds = event.__name__.replace("_", " "), table.seconds.median()
        rows += [{"event": name, "runs": len(table), **counts, "median (s)": seconds}]
    yield "Switching", pd.DataFrame(rows)
