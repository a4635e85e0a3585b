"""What each rule of the method buys: the mean and the worst error with it switched off."""

import contextlib
import logging
import sys
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from pp_robust_se import StateEstimation, estimate
from pp_robust_se.faults import flags, identification, plausibility, screen, search
from pp_robust_se.method import estimator, preparation
from pp_robust_se.settings import Settings
from tests import grids
from tests.benchmarks.faults import ZEROS, rms, scenarios

PARTIAL = [("case118", fault, 30) for fault in ("scattered", "polarity", "swapped", "stale")]
PARTIAL += [("case1354pegase", "swapped", 5)]
PARTIAL_UNITS = ("mv_oberrhein", "unit", 15)
FULL = [("mv_oberrhein", "gross", 10), ("case1354pegase", "flip", 5), ("case1354pegase", "unit", 3)]
INJECTIONS = ("case118", "injections", 10)


@contextlib.contextmanager
def settings(**changes):
    own = [module for name, module in sys.modules.items() if name.startswith("pp_robust_se")]
    with contextlib.ExitStack() as stack:
        for module in (module for module in own if hasattr(module, "SETTINGS")):
            stack.enter_context(patch.object(module, "SETTINGS", Settings(**changes)))
        yield


def prior_with(name, factor):
    def changed(*arguments):
        prior = plausibility.prior_for(*arguments)
        return prior._replace(**{name: getattr(prior, name) * factor})

    return patch.object(preparation, "prior_for", changed)


@contextlib.contextmanager
def without_directions():
    with prior_with("direction", 0.0), settings(clear_direction=np.inf):
        yield


def without_exchanges():
    review = flags.Flags.review

    def changed(self, fit):
        self.exchange_due[:] = False
        return review(self, fit)

    return patch.object(flags.Flags, "review", changed)


RULES = {
    "none": contextlib.nullcontext,
    "balancing": lambda: settings(balance_passes=0),
    "scaling down outlandish flows": lambda: settings(outlandish_flow=1e12),
    "the unbalanced run": lambda: settings(many_usual=10**9),
    "the run at the declared noise": lambda: patch.object(
        identification, "_at_declared_noise", lambda snapshot, start, noisy, *_: noisy
    ),
    "exchanges of flags": without_exchanges,
    "odds of a usual cause": lambda: patch.object(
        plausibility.Prior, "discount_given", lambda *_: Settings().usual_cause_discount
    ),
    "prior on bus powers": lambda: prior_with("spread", np.inf),
    "prior on voltage drops": lambda: prior_with("drop_per_std", 0.0),
    "prior on directions": without_directions,
    "faults of devices": lambda: patch.object(estimator, "METER_FAULTS", search.METER_FAULTS[:0]),
    "trials beyond the tangent": lambda: patch.object(screen.Screen, "unopposed", lambda *_: []),
}


def snapshots(grid, fault, runs):
    if (grid, fault, runs) in PARTIAL:
        yield from ((net, oracle, ZEROS) for net, *_, oracle in scenarios(grid, fault, runs))
        return
    layout, options = ("scada", 0.05, fault), {}
    if (grid, fault, runs) == INJECTIONS:
        layout = ("injections", 0.02, "gross")
    elif (grid, fault, runs) == PARTIAL_UNITS:
        layout, options = ("partial", 0.05, fault), ZEROS
    for seed in range(runs):
        net, planted = grids.snapshot(grid, *layout, seed)
        informed = grids.without(net, planted)
        if estimate(informed, "wls", allow_partial=True, **options):
            yield net, grids.errors(informed)[lambda errors: np.isfinite(errors)], options


def measure(grid, fault, runs):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    cases, column = list(snapshots(grid, fault, runs)), {}
    unit = np.mean([rms(oracle) for _, oracle, _ in cases])
    for rule, switch_off in RULES.items():
        with switch_off():
            errors = [
                rms(grids.errors(net)[oracle.index]) / unit if estimate(net, **options) else np.inf
                for net, oracle, options in cases
            ]
        column[rule] = f"{np.mean(errors):.2f} / {np.max(errors):.1f}".replace("inf / inf", "fails")
    return pd.Series(column, name=f"{fault}, {grid}")


def among_lone_errors(is_weighed, runs=30):
    """No device has failed, so every fault of a device that is found is false."""
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    weigh = search._against_a_lone_error if is_weighed else lambda _, nominee: nominee
    rows = []
    for seed in range(runs):
        net, planted = grids.snapshot("case9241pegase", share=0.02, seed=seed)
        estimation = StateEstimation(net)
        with patch.object(search, "_against_a_lone_error", weigh):
            bad = {*estimation.estimate().bad}
        faults = len(estimation._last.solution.meter_faults)
        rows.append((1e3 * grids.rmse(net), faults, len(bad - {*planted}), len({*planted} - bad)))
    means = pd.DataFrame(rows, columns=["error (mpu)", "false faults", "false flags", "missed"])
    return {"rule": "on" if is_weighed else "off", **means.mean()}


def tables():
    cases = [*PARTIAL, PARTIAL_UNITS, *FULL, INJECTIONS]
    columns = Parallel(-1)(delayed(measure)(*case) for case in cases)
    yield "Rules", pd.concat(columns, axis=1).rename_axis("switched off").reset_index()
    both = Parallel(-1)(delayed(among_lone_errors)(is_weighed) for is_weighed in (True, False))
    yield "A fault against one more lone error", pd.DataFrame(both)
