"""What each rule beside the search buys, on the kind of snapshot that it is there for."""

import contextlib
import copy
import logging
import time
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from pp_robust_se import EstimationError, estimate
from pp_robust_se.bad_data import plausibility, snapshot
from pp_robust_se.hypotheses import readings
from pp_robust_se.method import agreement, further_starts, starts
from pp_robust_se.solver import balance
from tests import grids, layouts, load_levels, switchyards
from tests.benchmarks.faults import ZEROS

FIRST_SEED = 1000

# A case turns a seed into a net, whose res_bus is the truth, and the options for it.


def faulty(grid, fault, seed):
    return grids.telemetry(grid, fault, seed)[0], ZEROS


def corrupted(grid, layout, share, kind, seed):
    return grids.snapshot(grid, layout, share, kind, seed)[0], ZEROS if layout == "partial" else {}


def thin(layout, seed):
    net = grids.shipped(("case39", "case57", "case89pegase", "case118")[seed % 4])
    return net, layouts.apply(layout, net, seed)


def bays_moved(seed):
    if not (nets := switchyards.bays_moved(("case14", "case30", "case39")[seed % 3], seed)):
        raise EstimationError
    model, real = nets
    model.res_bus = real.res_bus.loc[model.bus.index]
    model.res_line = real.res_line
    return model, {}


def reversed_head(seed):
    net = load_levels.at_level(load_levels.substation(8), seed, load=1.0)
    net.measurement.loc[grids.rows(net, "p q", "line")[:2], "value"] *= -1
    return net, {"pseudo_measurements": 0.3}


CASES = {
    "case118, an open line": (partial(faulty, "case118", "open"), 60),
    "case118, impedances 3 % off": (partial(faulty, "case118", "tolerance"), 12),
    "case118, bus powers": (partial(corrupted, "case118", "injections", 0.04, "gross"), 40),
    "mv_oberrhein, wrong units": (partial(corrupted, "mv_oberrhein", "partial", 0.05, "unit"), 15),
    "case1354pegase, wrong signs": (partial(corrupted, "case1354pegase", "scada", 0.05, "flip"), 8),
    "case2869pegase, 5 % bad": (partial(corrupted, "case2869pegase", "scada", 0.05, "gross"), 4),
    "bays on a second busbar": (bays_moved, 60),
    "ammeters": (partial(thin, layouts.ammeters), 60),
    "thin metering": (partial(thin, layouts.thin_of_every_kind), 60),
    "a reversed feeder head": (reversed_head, 20),
}


def prior_with(name, factor):
    def changed(*arguments):
        prior = plausibility.prior_for(*arguments)
        return prior._replace(**{name: getattr(prior, name) * factor})

    return patch.object(snapshot, "prior_for", changed)


@contextlib.contextmanager
def without_directions():
    with prior_with("direction", 0.0), patch.object(plausibility, "_CLEAR_DIRECTION", np.inf):
        yield


def start(name):
    def switch_off():
        others = [each for each in further_starts.FURTHER_STARTS if each.__name__ != name]
        return patch.object(starts, "FURTHER_STARTS", others)

    return f"the start: {name.replace('_', ' ')}", switch_off


def constant(title, module, name, value):
    return title, partial(patch.object, module, name, value)


RULES = [  # its title, how to switch it off, and its case
    (*constant("balancing", balance, "_BALANCE_PASSES", 0), "case118, bus powers"),
    (
        *constant("less weight on outlandish flows", plausibility, "_OUTLANDISH", 1e12),
        "mv_oberrhein, wrong units",
    ),
    (
        *constant("the prior on bus powers", readings, "_LEAST_POPULATION", np.inf),
        "case118, bus powers",
    ),
    (
        "the prior on voltage drops",
        partial(prior_with, "drop_per_std", 0.0),
        "mv_oberrhein, wrong units",
    ),
    ("the prior on directions", without_directions, "case1354pegase, wrong signs"),
    (*start("without_balancing"), "case1354pegase, wrong signs"),
    (*start("meters_that_agree"), "bays on a second busbar"),
    (
        *constant(
            "no such start for flags that meet by chance", agreement, "_CHANCE_CLUSTERS", 1e9
        ),
        "case2869pegase, 5 % bad",
    ),
    (*start("a_far_rival"), "case118, an open line"),
    (*start("the_forecasts"), "a reversed feeder head"),
    (*start("plain_least_squares"), "thin metering"),
    (*start("other_directions"), "ammeters"),
    (*start("the_declared_noise"), "case118, bus powers"),
    (*start("a_tolerance"), "case118, impedances 3 % off"),
]


def judged(net, options):
    net, started = copy.deepcopy(net), time.process_time()
    result = estimate(net, **options)
    seconds = time.process_time() - started
    if not result:
        return np.nan, True, seconds
    errors = grids.errors(net)[np.isfinite]
    return 1e3 * np.sqrt(np.mean(errors**2)), grids.deviations(net) > 6, seconds


def figures(cases):
    errors, is_wrong, seconds = np.transpose([judged(*case) for case in cases])
    return np.nanmean(errors), np.nanmax(errors), is_wrong.sum(), np.mean(seconds)


def measure(title):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    (make, runs), cases = CASES[title], []
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        with contextlib.suppress(EstimationError):  # no power flow, or nothing is observable
            estimate((case := make(seed))[0], "wls", **case[1])
            cases.append(case)
    judged(*cases[0])
    usual, rows = figures(cases), {}
    for rule, switch_off, _ in (each for each in RULES if each[2] == title):
        with switch_off():
            pairs = [f"{a:.3g} → {b:.3g}" for a, b in zip(usual, figures(cases), strict=True)]
        rows[rule] = [rule, title, len(cases), *pairs]
    return rows


def tables():
    found = Parallel(-1)(delayed(measure)(title) for title in CASES)
    rows = {rule: row for each in found for rule, row in each.items()}
    columns = ["switched off", "case", "runs", "mean", "worst", "misled or failed", "s"]
    yield "Rules", pd.DataFrame([rows[rule] for rule, *_ in RULES], columns=columns)
