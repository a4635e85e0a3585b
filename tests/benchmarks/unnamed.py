"""Errors of the model that have no name, beside least squares that knows the real grid."""

import logging
import warnings
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
from joblib import Parallel, delayed

from pp_robust_se import estimate
from tests import grids, wrong_models

GRIDS, SEEDS = ("case_ieee30", "case57", "case118"), range(100, 112)


def measure(change):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    runs, plain = [], []
    for grid, seed in product(GRIDS, SEEDS):
        try:
            net, real, *rest = wrong_models.scenario(grid, change, seed)
        except pp.LoadflowNotConverged:
            continue
        runs.append(wrong_models.judged(net, real, *rest))
        if estimate(net, "wls", **wrong_models.ZEROS) and np.isfinite(grids.rmse(real)):
            plain.append(grids.rmse(net) / grids.rmse(real))
    done = pd.DataFrame(filter(None, runs)).astype(float)
    return {
        "change": change.__name__.replace("_", " "),
        "runs": len(runs),
        "error": np.exp(np.log(done.error).mean()),
        "WLS": np.exp(np.log(plain).mean()),
        "misled": int(done.misled.sum()),
        "found": int(done.found.sum()),
        "false flags": done["false flags"].mean(),
        "failed": runs.count(None),
    }


def tables():
    rows = Parallel(-1)(delayed(measure)(change) for change in wrong_models.CHANGES)
    yield "Errors without a name", pd.DataFrame(rows)
