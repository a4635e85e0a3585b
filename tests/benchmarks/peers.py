"""Accuracy, flags, time and memory beside other estimators, on one snapshot with 2 % errors."""

import copy
import ctypes
import re
import time
from pathlib import Path

import numpy as np
import pandapower.estimation as pandapower
import pandas as pd

from pp_robust_se import estimate
from tests.benchmarks import power_grid_model
from tests.grids import rmse, snapshot, without

GRIDS = ("case30", "case118", "case300", "case1354pegase", "case2869pegase", "case9241pegase")
# Each with the most buses that it is tried on: beyond, it takes minutes or tens of gigabytes.
ESTIMATORS = {
    "pp_robust_se": (estimate, np.inf),
    "pp_robust_se, cvxpy": (lambda net: estimate(net, solver="cvxpy"), 1354),
    "pandapower WLS": (lambda net: pandapower.estimate(net)["success"], 2869),
    "pandapower lp": (lambda net: pandapower.estimate(net, "lp"), 300),
    "pandapower remove_bad_data": (pandapower.remove_bad_data, 118),
}
SLOW = 3.0  # seconds; a call this long is not repeated


def megabytes(field):
    """From Linux's account of this process."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def timed(function, argument, repeats=4, slow=SLOW):
    """The last outcome and argument, the median seconds, and the megabytes that a call adds."""
    seconds = []
    while len(seconds) < repeats and not (seconds and seconds[-1] > slow):
        own = copy.deepcopy(argument)
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before, start = megabytes("VmRSS"), time.perf_counter()
        try:
            outcome = function(own)
        except Exception:  # a peer's failure is a result
            outcome = None
        seconds.append(time.perf_counter() - start)
    return outcome, own, np.median(seconds[1:] or seconds), megabytes("VmHWM") - before


def compare(grid):
    net, planted = snapshot(grid, share=0.02)
    informed = without(net, planted)
    estimate(informed, "wls")

    def row(name, outcome, solved, seconds, memory):
        named = getattr(outcome, "bad", net.measurement.index.difference(solved.measurement.index))
        right = len({*named} & {*planted})
        return {
            "grid": grid,
            "estimator": name,
            "error": rmse(solved) / rmse(informed) if outcome else "failed",
            "named": f"{right} of {len(planted)}" if len(named) else "",
            "false flags": len(named) - right if len(named) else "",
            "ms": round(1e3 * seconds),
            "MB": round(memory),
        }

    for name, (estimator, most_buses) in ESTIMATORS.items():
        if len(net.bus) <= most_buses:
            yield row(name, *timed(estimator, net))
    for name, given in (("power-grid-model", net), ("the same, clean data", snapshot(grid)[0])):
        parts, write = power_grid_model.translate(given)
        output, _, seconds, memory = timed(power_grid_model.run, parts)
        if output:
            write(output)
        yield row(name, bool(output), given, seconds, memory)


def tables():
    for estimator in (estimate, pandapower.estimate, ESTIMATORS["pp_robust_se, cvxpy"][0]):
        estimator(snapshot("case30", share=0.02)[0])  # compiles and imports
    yield "Beside other estimators", pd.DataFrame([row for grid in GRIDS for row in compare(grid)])
