"""Voltage error beside the oracle, which is least squares without the planted errors."""

import time

import numpy as np
import pandas as pd

from pp_robust_se import UnobservableError, bounds, estimate
from tests.grids import rmse, snapshot, without

CASES = [  # grid, layout, error, share, snapshots
    ("case30", "scada", "gross", 0.05, 20),
    ("case118", "scada", "gross", 0.05, 20),
    ("case118", "full", "gross", 0.15, 10),
    ("case300", "scada", "gross", 0.05, 10),
    ("case300", "scada", "flip", 0.05, 10),
    ("create_cigre_network_mv", "scada", "gross", 0.05, 20),
    ("mv_oberrhein", "scada", "gross", 0.05, 10),
    ("mv_oberrhein", "scada", "flip", 0.05, 10),
    ("case1354pegase", "scada", "gross", 0.05, 10),
    ("case1354pegase", "scada", "unit", 0.05, 5),
    ("case1354pegase", "scada", "flip", 0.05, 10),
    ("case118", "injections", "gross", 0.02, 10),
    ("case118", "pmu", "gross", 0.03, 10),
]


def error(net, **options):
    try:
        return rmse(net) if estimate(net, **options) else np.inf
    except UnobservableError:
        return np.inf


def measure(grid, layout, kind, share, snapshots):
    runs = []
    for seed in range(snapshots):
        net, planted = snapshot(grid, layout, share, kind, seed)
        oracle = error(without(net, planted), algorithm="wls")
        if np.isinf(oracle):
            continue
        others = [error(net, algorithm="wls"), error(net, weighting="std_dev")]
        ours, table = error(net), net.res_measurement_est
        named = table.bad | table.critical | (table.ambiguity_group >= 0)
        counts = [table.bad.reindex(planted).sum(), table.bad.sum(), named.reindex(planted).sum()]
        runs.append([*np.array([ours, *others]) / oracle, *counts, len(planted)])
    ours, wls, unbalanced, hits, flags, named, errors = np.transpose(runs)
    return {
        "grid": grid.removeprefix("create_"),
        "meters": layout,
        "errors": f"{share:.0%} {kind}",
        "runs": len(runs),
        "median": np.median(ours),
        "worst": ours.max(),
        "unbalanced": np.median(unbalanced),
        "WLS": np.median(wls) if np.isfinite(np.median(wls)) else "fails",
        "precision": hits.sum() / flags.sum(),
        "recall": hits.sum() / errors.sum(),
        "named": named.sum() / errors.sum(),
    }


def certificates(grid, snapshots=6):
    looseness, seconds = [], []
    for seed in range(snapshots):
        net, _ = snapshot(grid, share=0.02, seed=seed)
        estimate(net)
        start = time.perf_counter()
        certificate = bounds.certify(net)
        seconds.append(time.perf_counter() - start)
        if certificate:
            estimate(net, eps=certificate.eps, weighting="std_dev", refine=False)
            gap = (net.res_bus_est - net.res_bus)[["vm_pu", "va_degree"]] * [1, np.pi / 180]
            looseness.append(certificate.error_bound / np.linalg.norm(gap))
    return {
        "grid": grid,
        "certified": f"{len(looseness)} of {snapshots}",
        "bound / real error": round(np.median(looseness)) if looseness else "",
        "longest (s)": max(seconds),
    }


def tables():
    yield "Certificates", pd.DataFrame(map(certificates, ("case30", "case118")))
    yield "Error as a multiple of the oracle's", pd.DataFrame([measure(*case) for case in CASES])
