"""What the answers beyond the voltages cost: their share of a call, and the bounds."""

import contextlib
import time
from unittest.mock import patch

import numpy as np
import pandas as pd

from pp_robust_se import bounds, estimate
from pp_robust_se.adapter import report
from pp_robust_se.method import uncertainty
from tests.benchmarks.peers import timed
from tests.grids import snapshot

STEPS = {
    uncertainty: ("flows_of", "jacobian_of", "variances_of"),
    report: ("answer_tables", "violations_of"),
}


def share_added(net, calls=7):
    """The time for the flows' uncertainty, the elements and the limits, over that for the rest."""
    spent, depth = [], []

    def clocked(function):
        def call(*arguments):
            depth.append(time.perf_counter())
            outcome, start = function(*arguments), depth.pop()
            spent[-1] += 0.0 if depth else time.perf_counter() - start
            return outcome

        return call

    whole = []
    with contextlib.ExitStack() as stack:
        for module, names in STEPS.items():
            for name in names:
                stack.enter_context(patch.object(module, name, clocked(getattr(module, name))))
        for _ in range(calls):
            spent.append(0.0)
            whole.append(timed(estimate, net, 1)[2])
    return np.median(np.divide(spent, np.subtract(whole, spent)))


def answers():
    for grid in ("case30", "case118", "case1354pegase", "case9241pegase"):
        net = snapshot(grid, share=0.02)[0]
        estimate(net)
        level, _, seconds, memory = timed(bounds.protection_level, net, 2)
        yield {
            "grid": grid,
            "added by the answers": share_added(net),
            "protection level / std": (level.vm_pu / net.res_bus_std_est.vm_pu).median(),
            "its time (s)": seconds,
            "its MB": round(memory),
        }


def tables():
    yield "Answers", pd.DataFrame(answers())
