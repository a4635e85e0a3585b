"""Growth with the grid and with its faults, time series, and the start of a new process."""

import copy
import pickle
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import compress, pairwise, product
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pp_robust_se import Tracker, estimate, estimate_series, observability, simulate
from tests import load_levels
from tests.benchmarks.peers import timed
from tests.grids import cables, deviations, rmse, shipped, snapshot, telemetry

BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus")
TABLES = ("bus", "line", "trafo", "load", "sgen", "gen", "shunt", "ext_grid")
PROCESS = """
import pickle, sys, time, warnings
warnings.simplefilter("ignore")
from {} import estimate
assert estimate(pickle.load(open(sys.argv[1], "rb")))["success"]
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def corrupted(exact, seed):
    return simulate.plant_errors(simulate.add_noise(exact, seed), 0.02, seed=seed + 1)[0]


def tied_copies(name, copies, seed=0):
    """Copies in a chain, tied at their slack buses. No power crosses a tie, so one flow serves."""
    one = shipped(name)
    net = copy.deepcopy(one)
    for table in TABLES:
        for name in (table, f"res_{table}"):
            pieces = [
                one[name].set_axis(one[name].index + k * len(one[name])) for k in range(copies)
            ]
            for k, piece in enumerate(pieces):
                for column in piece.columns.intersection(BUS_COLUMNS):
                    piece[column] = piece[column] + k * len(one.bus)
            net[name] = pd.concat(pieces)
    net.measurement = corrupted(simulate.readings(net), 2 * seed)
    slacks = net.ext_grid.bus.to_numpy()
    for a, b in pairwise(slacks):
        pp.create_line_from_parameters(net, a, b, 50.0, 0.03, 0.3, 0.0, 2.0)
    net.ext_grid = net.ext_grid.iloc[:1]
    for bus in slacks[1:]:
        pp.create_sgen(net, bus, 0.0)
    return net


def new_process(package, net):
    """Its seconds and its peak megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "net").write_bytes(pickle.dumps(net))
        start = time.perf_counter()
        peak = subprocess.check_output(
            [sys.executable, "-c", PROCESS.format(package), f"{folder}/net"]
        )
        return time.perf_counter() - start, round(int(peak) / 1024)


def growth(runs=2):
    """The sizes take turns, as a shared machine's speed drifts."""
    estimate(snapshot("case30", share=0.02)[0])
    seconds, memory, nets = {1: [], 10: []}, {1: [], 10: []}, {}
    for seed, copies in product(range(runs), seconds):
        nets[copies] = tied_copies("case9241pegase", copies, seed)
        # The second call at both sizes: a first one also waits for fresh memory.
        result, _, elapsed, added = timed(estimate, nets[copies], repeats=2, slow=np.inf)
        assert result
        seconds[copies].append(elapsed)
        memory[copies].append(added)
    for copies, net in nets.items():
        yield {
            "buses": len(net.bus),
            "readings": len(net.measurement),
            "best (s)": min(seconds[copies]),
            "mean (s)": np.mean(seconds[copies]),
            "worst (s)": max(seconds[copies]),
            "added MB": round(max(memory[copies])),
            "observability (s)": timed(observability, net, repeats=1)[2],
        }


def by_fault(runs=3):
    run = partial(estimate, zero_injection="no_inj_bus")
    for fault in ("scattered", "dead", "swapped", "ratio", "stale", "open", "tolerance"):
        nets = [telemetry("case2869pegase", fault, seed)[0] for seed in range(runs)]
        seconds = [timed(run, net, repeats=2)[2] for net in nets]
        yield {"fault": fault, "mean (s)": np.mean(seconds), "worst (s)": max(seconds)}


def by_layout(runs=3):
    for layout in ("scada", "flows", "pmu", "injections"):
        nets = [snapshot("case2869pegase", layout, 0.02, seed=seed)[0] for seed in range(runs)]
        results, nets, seconds, _ = zip(
            *(timed(estimate, net, 2, 1.0) for net in nets), strict=True
        )
        solved = list(compress(nets, results))
        yield {
            "meters": layout,
            "mean (s)": np.mean(seconds),
            "worst (s)": max(seconds),
            "error (mpu)": 1e3 * np.mean([rmse(net) for net in solved]),
            "misled": sum(deviations(net) > 6 for net in solved),
            "failed": runs - len(solved),
        }


def long_feeders():
    for sections in (300, 3000):
        net = cables(np.arange(sections), 10 / sections)
        net.measurement = simulate.plant_errors(net.measurement, 0.02, seed=1)[0]
        yield {"sections": sections, "s": timed(estimate, net)[2]}


def many_feeders(runs=3):
    """Only the substation is metered, and the loads are at 1.8 times their forecasts."""
    for feeders in (4, 40):
        model = load_levels.substation(feeders)
        nets = [load_levels.at_level(model, seed, load=1.8) for seed in range(runs)]
        seconds = [timed(partial(estimate, pseudo_measurements=0.3), net)[2] for net in nets]
        yield {"feeders": feeders, "s": np.mean(seconds)}


def series(snapshots=100):
    net = shipped("case1354pegase")
    net.measurement = simulate.readings(net)
    values = pd.DataFrame(
        [corrupted(net.measurement, seed).value.to_numpy() for seed in range(snapshots)]
    )
    for n_jobs in (1, 2):
        start = time.perf_counter()
        found = estimate_series(net, values, n_jobs=n_jobs, progress=False)
        each = 1e3 * (time.perf_counter() - start) / snapshots
        yield {"call": f"n_jobs={n_jobs}", "succeeded": found.success.sum(), "ms each": each}
    tracker, start = Tracker(net), time.perf_counter()
    succeeded = sum(bool(tracker.update(row, 60 * minute)) for minute, row in values.iterrows())
    each = 1e3 * (time.perf_counter() - start) / snapshots
    yield {"call": "Tracker.update", "succeeded": succeeded, "ms each": each}


def processes():
    for package, grid in (
        ("pp_robust_se", "case30"),
        ("pandapower.estimation", "case30"),
        ("pp_robust_se", "case9241pegase"),
    ):
        seconds, peak = new_process(package, snapshot(grid, share=0.02)[0])
        yield {"package": package, "grid": grid, "s": seconds, "peak MB": peak}


def tables():
    yield "Tied copies of case9241pegase", pd.DataFrame(growth())
    yield "Partial metering of case2869pegase", pd.DataFrame(by_fault())
    yield "Layouts on case2869pegase", pd.DataFrame(by_layout())
    yield "A feeder of 10 km", pd.DataFrame(long_feeders())
    yield "Feeders at their peak", pd.DataFrame(many_feeders())
    yield "A series on case1354pegase", pd.DataFrame(series())
    yield "A new process", pd.DataFrame(processes())
