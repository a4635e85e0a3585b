"""What memory buys: a tracker beside single estimates, and a day with many errors that last."""

import copy
import time

import numpy as np
import pandas as pd

from pp_robust_se import Tracker, estimate, estimate_series
from tests import grids, recordings
from tests.benchmarks.faults import ZEROS, rms

WARM_UP = 8


def accuracy(name, layout, snapshots=68):
    recorded = recordings.minutes(snapshots, name=name)
    net, sound, values = recorded.net, recorded.noisy(), recorded.noisy(gross=0.03)
    if layout == "bus powers":
        on_branches = net.measurement.element_type != "bus"
        sound.loc[:, on_branches] = values.loc[:, on_branches] = np.nan
    tracker, single, runs = Tracker(net, **ZEROS), copy.deepcopy(net), []
    for moment, row in values.iterrows():

        def error(estimated, truth=recorded.voltages.loc[moment]):
            return rms(np.abs(grids.phasors(estimated.res_bus_est) - truth))

        start = time.perf_counter()
        tracker.update(row, moment)
        run = {"update (ms)": 1e3 * (time.perf_counter() - start), "tracker": error(net)}
        single.measurement["value"] = row
        run["estimate"] = error(single) if estimate(single, **ZEROS) else np.inf
        single.measurement["value"] = row.where(row == sound.loc[moment])
        estimate(single, "wls", allow_partial=True, **ZEROS)
        runs.append(run | {"oracle": error(single)})
    runs = pd.DataFrame(runs[WARM_UP:]).dropna()
    ratios = np.exp(np.log(runs[["tracker", "estimate"]].div(runs.oracle, axis=0)).mean())
    return {"grid": name, "meters": layout, **ratios, "update (ms)": runs["update (ms)"].median()}


def days(name="case1354pegase"):
    archive = recordings.archive(name, states=24)
    for label, net, values in (
        ("sound", archive.real, archive.clean),
        ("many small errors", archive.recorded.net, archive.values),
    ):
        start = time.perf_counter()
        day = estimate_series(net, values, **recordings.OPTIONS)
        yield {"day": label, "s": time.perf_counter() - start, "events": len(day.events)}


def tables():
    cases = ("case57", "all"), ("case57", "bus powers"), ("case118", "bus powers")
    yield "A tracker", pd.DataFrame([accuracy(*case) for case in cases])
    yield "A day of case1354pegase", pd.DataFrame(days())
