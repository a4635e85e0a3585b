"""Calibration, and how a series grows with its length."""

import time
from functools import partial

import numpy as np
import pandas as pd

from pp_robust_se import calibrate, estimate_series
from tests import recordings
from tests.benchmarks.peers import timed
from tests.recordings import OPTIONS

ARCHIVES = {"case_ieee30": 1, "case118": 1}


def one_archive(name, seed):
    archive = recordings.archive(name, seed)
    recorded, net = archive.recorded, archive.recorded.net
    oracle = estimate_series(archive.real, archive.clean, algorithm="wls", **OPTIONS)
    start = time.perf_counter()
    before = estimate_series(net, archive.values, **OPTIONS)
    middle = time.perf_counter()
    found = calibrate(net, archive.values, **OPTIONS)
    end = time.perf_counter()
    after = estimate_series(*found.apply(net, archive.values), **OPTIONS)
    is_named, is_faulty = found.meters.fault != "", archive.faults != ""
    lines = found.branches[found.branches.element_type == "line"]
    real = (archive.real.line.length_km / net.line.length_km).to_numpy()
    return {
        "before": recorded.error(before) / recorded.error(oracle),
        "after": recorded.error(after) / recorded.error(oracle),
        "faulty": is_faulty.sum(),
        "named": (is_named & is_faulty).sum(),
        "false": (is_named & ~is_faulty).sum(),
        "covered": np.mean(np.abs(lines.factor - real) < 1.96 * lines.factor_std),
        "series (s)": middle - start,
        "calibrate (s)": end - middle,
    }


def archives():
    for name, runs in ARCHIVES.items():
        table = pd.DataFrame([one_archive(name, seed) for seed in range(runs)])
        row = {"grid": name, "runs": runs} | table[["before", "after"]].mean().to_dict()
        row |= {"worst": table.after.max()} | table[["faulty", "named", "false"]].sum().to_dict()
        yield row | table.iloc[:, -3:].mean().to_dict()


def lengths():
    warm = recordings.steady()
    calibrate(warm.net, warm.noisy(gross=0.01), **OPTIONS)
    for name, days in (("case1354pegase", 1), ("case9", 1), ("case9", 10)):
        recorded = recordings.steady(name, 96)
        values = recorded.repeated(96 * days).noisy(gross=0.001)
        row = {"grid": name, "days": days, "values (MB)": values.to_numpy().nbytes / 2**20}
        for label, call in (("series", estimate_series), ("calibrate", calibrate)):
            found, _, seconds, memory = timed(
                partial(call, values=values, **OPTIONS), recorded.net, 1
            )
            row |= {f"{label} (s)": round(seconds), f"{label} (MB)": round(memory)}
        yield row | {"named": (found.meters.fault != "").sum() + (found.branches.factor != 1).sum()}


def tables():
    yield "Calibration of a day", pd.DataFrame(archives())
    yield "Sound meters, and long series", pd.DataFrame(lengths())
