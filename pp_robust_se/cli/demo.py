"""The demonstration: this estimator beside pandapower's, on the IEEE 30-bus grid."""

import copy
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import simulate
from ..adapter.internals import Net
from ..api.estimate import estimate


def run_demo(seed: int) -> bool:
    import pandapower as pp
    import pandapower.estimation
    import pandapower.networks

    net = pandapower.networks.case_ieee30()
    pp.runpp(net, numba=False)
    random = np.random.default_rng(seed)
    noisy = simulate.add_noise(simulate.readings(net), random)
    net.measurement, planted = simulate.plant_errors(noisy, 0.05, "gross", random)
    print(f"IEEE 30-bus grid: {len(noisy)} readings, of which {len(planted)} are badly wrong.")
    print("The first run after an install compiles the solver, which takes 10 to 30 s.\n")
    informed = copy.deepcopy(net)
    informed.measurement = net.measurement.drop(planted)

    print(f"{'':38}{'voltage error (pu)':>20}{'time (ms)':>12}", flush=True)
    _compare("pandapower WLS", pandapower.estimation.estimate, net)
    _compare("pandapower WLS, told the bad meters", pandapower.estimation.estimate, informed)
    result = _compare("pp_robust_se, lam=7", lambda grid: estimate(grid, lam=7), net)
    print(f"\nPlanted: {planted.tolist()}\nFlagged: {result.bad}\n\n{result}")
    return bool(result)


def _compare(label: str, estimator: Callable[[Net], Any], net: Net) -> Any:
    net = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ours are in the report
        estimator(copy.deepcopy(net))  # both compile on first use
        start = time.perf_counter()
        outcome = estimator(net)
        milliseconds = 1e3 * (time.perf_counter() - start)
    error = "failed"
    if outcome["success"]:
        found, true = (
            table.vm_pu * np.exp(1j * np.radians(table.va_degree))
            for table in (net.res_bus_est, net.res_bus)
        )
        error = f"{np.sqrt(np.mean(np.abs(found - true) ** 2)):.5f}"
    print(f"{label:38}{error:>20}{milliseconds:12.0f}", flush=True)
    return outcome
