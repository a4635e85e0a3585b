"""Partial metering with failed devices and a wrong model, beside least squares that knows all."""

import logging
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from pp_robust_se import EstimationError, estimate
from tests import grids

DEVICES = ("scattered", "polarity", "ratio", "dead", "swapped", "stale")
MODEL = ("tap", "open", "impedance", "tolerance")
CASES = [  # grid, fault, runs
    *(("case118", fault, 40) for fault in (None, *DEVICES, *MODEL)),
    *(("case_ieee30", fault, 40) for fault in ("polarity", "tap", "open", "impedance")),
    *(("mv_oberrhein", fault, 20) for fault in ("swapped", "tap")),
    *(("case1354pegase", fault, 8) for fault in ("polarity", "swapped", "open")),
]
ZEROS = {"zero_injection": "no_inj_bus"}


def scenarios(grid, fault, runs):
    """Each as (net, its bad rows, the wrong element, the oracle's error at the buses it sees)."""
    for seed in range(runs):
        try:
            net, bad, element = grids.telemetry(grid, fault, seed)
        except EstimationError:  # the grid has no power flow with this fault
            continue
        informed = grids.without(net, bad)
        informed.update(grids.real_tables(grid, fault, seed))
        if estimate(informed, "wls", allow_partial=True, **ZEROS):
            oracle = grids.errors(informed)
            yield net, bad, element, oracle[np.isfinite(oracle)]


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def measure(grid, fault, runs):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    found = []
    for net, bad, element, oracle in scenarios(grid, fault, runs):
        wls = rms(grids.errors(net)[oracle.index]) if estimate(net, "wls", **ZEROS) else np.nan
        result = estimate(net, **ZEROS)
        own = [finding for finding in result.findings if finding.element_type]
        run = {"oracle": rms(oracle), "wls": wls, "failed": not result}
        if result:
            run["ours"] = rms(grids.errors(net)[oracle.index])
            run["misled"] = grids.deviations(net, oracle.index) > 6
            run["named"] = any(finding.element == element for finding in own)
            run["wrong"] = any(not f.ambiguous and f.element != element for f in own)
            run["flags"] = len(set(result.bad) - set(bad))
        found.append(run)
    runs, mean = pd.DataFrame(found), pd.DataFrame(found).astype(float).mean()
    return {
        "grid": grid,
        "fault": fault or "none",
        "runs": len(runs),
        "mean": mean.ours / mean.oracle,
        "worst": runs.ours.max() / mean.oracle,
        "WLS": mean.wls / mean.oracle,
        "misled": runs.misled.sum(),
        "named": runs.named.sum() if fault in MODEL[:3] else "",
        "wrong": runs.wrong.sum(),
        "false flags": mean["flags"],
        "failed": runs.failed.sum(),
    }


def tables():
    yield "Partial metering", pd.DataFrame(Parallel(-1)(delayed(measure)(*c) for c in CASES))
