"""What each rule of the method buys: the mean and the worst error with it switched off."""

import contextlib
import logging
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from pp_robust_se import estimate
from pp_robust_se.bad_data import plausibility, snapshot
from pp_robust_se.hypotheses import readings
from pp_robust_se.method import starts
from pp_robust_se.solver import balance
from tests import grids
from tests.benchmarks.faults import ZEROS, rms, scenarios

PARTIAL = [
    ("case118", "scattered", 30),
    ("case118", "open", 30),
    ("case118", "tolerance", 10),
    ("case1354pegase", "swapped", 4),
]
LAYOUTS = [  # grid, layout, share, error, runs
    ("mv_oberrhein", "partial", 0.05, "unit", 15),
    ("case1354pegase", "scada", 0.05, "flip", 4),
    ("case118", "injections", 0.04, "gross", 30),
]


def prior_with(name, factor):
    def changed(*arguments):
        prior = plausibility.prior_for(*arguments)
        return prior._replace(**{name: getattr(prior, name) * factor})

    return patch.object(snapshot, "prior_for", changed)


@contextlib.contextmanager
def without_directions():
    with prior_with("direction", 0.0), patch.object(plausibility, "_CLEAR_DIRECTION", np.inf):
        yield


def nothing(*_):
    return []


RULES = {
    "none": contextlib.nullcontext,
    "balancing": lambda: patch.object(balance, "_BALANCE_PASSES", 0),
    "scaling down outlandish flows": lambda: patch.object(plausibility, "_OUTLANDISH", 1e12),
    "the unbalanced start": lambda: patch.object(starts._Starts, "unbalanced", nothing),
    "the declared noise": lambda: patch.object(starts._Starts, "at_declared_noise", nothing),
    "meters that agree": lambda: patch.object(starts._Starts, "agreeing_meters", nothing),
    "a far rival": lambda: patch.object(starts._Starts, "far_rival", nothing),
    "a tolerance": lambda: patch.object(starts._Starts, "tolerance", nothing),
    "prior on bus powers": lambda: patch.object(readings, "_LEAST_POPULATION", np.inf),
    "prior on voltage drops": lambda: prior_with("drop_per_std", 0.0),
    "prior on directions": without_directions,
}


def snapshots(grid, *case):
    if len(case) == 2:
        yield from ((net, oracle, ZEROS) for net, *_, oracle in scenarios(grid, *case))
        return
    *layout, runs = case
    options = ZEROS if layout[0] == "partial" else {}
    for seed in range(runs):
        net, planted = grids.snapshot(grid, *layout, seed)
        informed = grids.without(net, planted)
        if estimate(informed, "wls", allow_partial=True, **options):
            yield net, grids.errors(informed)[lambda errors: np.isfinite(errors)], options


def measure(grid, *case):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    cases, column = list(snapshots(grid, *case)), {}
    unit = np.mean([rms(oracle) for _, oracle, _ in cases])
    for rule, switch_off in RULES.items():
        with switch_off():
            errors = [
                rms(grids.errors(net)[oracle.index]) / unit if estimate(net, **options) else np.inf
                for net, oracle, options in cases
            ]
        column[rule] = f"{np.mean(errors):.2f} / {np.max(errors):.1f}".replace("inf / inf", "fails")
    title = case[0] if len(case) == 2 else f"{case[0]}, {case[1]:.0%} {case[2]}"
    return pd.Series(column, name=f"{grid}, {title}")


def tables():
    columns = Parallel(-1)(delayed(measure)(*case) for case in PARTIAL + LAYOUTS)
    yield "Rules", pd.concat(columns, axis=1).rename_axis("switched off").reset_index()
