"""What exact readings come to under every thin meter layout, on shipped and SimBench grids."""

import copy
import itertools
import logging
import random
import warnings

import pandapower.networks
import pandas as pd
from joblib import Parallel, delayed

from tests import grids, layouts

SHIPPED = [
    *("case9", "case14", "case30", "case_ieee30", "case33bw", "case39", "case57", "case89pegase"),
    *("case118", "case145", "case300", "GBreducednetwork", "iceland", "create_cigre_network_hv"),
    *("create_cigre_network_mv", "create_cigre_network_lv", "example_multivoltage"),
    *("mv_oberrhein", "create_kerber_dorfnetz", "case1354pegase"),
]
SIMBENCH = [
    *("1-LV-rural1--0-sw", "1-LV-semiurb4--0-no_sw", "1-MV-rural--0-sw", "1-MV-urban--0-no_sw"),
    *("1-HV-mixed--0-sw", "1-HV-urban--0-no_sw", "1-EHV-mixed--0-no_sw"),
]
SEEDS = range(100, 102)
OUTCOMES = ["exact", "covered", "refused", "failed", "wrong"]


def solved(name):
    random.seed(0)  # the Kerber grid draws its cables at random
    if name in SHIPPED:
        return grids.flow(getattr(pandapower.networks, name)(), 1e-8)
    import simbench

    net = simbench.get_simbench_net(name)
    del net["profiles"]
    return grids.flow(net, 1e-7)


def runs_on(name):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    base, runs = solved(name), []
    rows = layouts.every_meter(base)
    own = [layouts.own_meters] if len(base.measurement) else []
    cases = itertools.product([*layouts.LAYOUTS, *own], SEEDS, ("aux_bus", "no_inj_bus"))
    for layout, seed, zeros in cases:
        net = copy.deepcopy(base)
        options = layouts.apply(layout, net, seed, rows) | {"zero_injection": zeros}
        outcome = layouts.outcome(net, **options)
        flagged = outcome not in ("refused", "failed") and net.res_measurement_est.bad.any()
        alone = outcome == "failed" and layouts.outcome(net, algorithm="wls", **options) != "failed"
        title = layout.__name__.replace("_", " ")
        runs.append((name, title, seed, zeros, outcome, alone, flagged))
    return runs


def all_runs():
    runs = Parallel(-1)(delayed(runs_on)(name) for name in SHIPPED + SIMBENCH)
    columns = ["grid", "layout", "seed", "zero_injection", "outcome", "only we fail", "flagged"]
    return pd.DataFrame(itertools.chain(*runs), columns=columns)


def counted(runs):
    counts = pd.crosstab(runs.layout, runs.outcome).reindex(columns=OUTCOMES, fill_value=0)
    counts["failed, but not in WLS"] = runs.groupby("layout")["only we fail"].sum()
    counts["with a false flag"] = runs.groupby("layout").flagged.sum()
    return counts


def tables():
    counts = counted(runs := all_runs())
    counts.loc["all"] = counts.sum()
    yield "Thin metering", counts.reset_index()
    yield "Runs to look into", runs[(runs.outcome == "wrong") | runs["only we fail"]]
