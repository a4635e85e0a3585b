"""`estimate`: one snapshot, from the net's readings to its result tables."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..adapter import report
from ..adapter.delegate import ignored_options, run_in_pandapower
from ..adapter.grid import Grid, read_grid
from ..adapter.internals import Net
from ..adapter.origin import NetOrigin, build_model, origin_of
from ..adapter.results import ReadingResults, Tables
from ..adapter.start import start_voltages
from ..adapter.table import read_table
from ..adapter.violations import violations_in
from ..errors import WARNING_FILTERS, warn
from ..findings import Finding, Status, summarised
from ..method.estimate import Estimate
from ..method.estimator import Estimator
from ..options import INITS, OWN_ALGORITHMS, Buses, Options, init_and_options, require_choice
from ..result import EstimationResult

_LOGGER = logging.getLogger("pp_robust_se")


def estimate(
    net: Net,
    algorithm: str = "robust",
    init: str = "flat",
    tolerance: float = 1e-6,
    maximum_iterations: int = 50,
    zero_injection: Buses = "aux_bus",
    fuse_buses_with_bb_switch: Buses = "all",
    debug_mode: bool = False,
    *,
    lam: float | str = "auto",
    eps: float | None = None,
    weighting: str = "balanced",
    refine: bool = True,
    threshold: float | str = "auto",
    solver: str = "native",
    bus_power_includes_shunts: bool = False,
    allow_partial: bool = False,
    pseudo_measurements: float | Mapping[str, float] | None = None,
    mend_model: bool = True,
    model_tolerance: float | str = "auto",
    estimate_taps: bool | Iterable[int] = False,
    **pandapower_options: Any,
) -> EstimationResult:
    """Estimate the grid's state from `net.measurement`, and name the bad readings.

    Writes the tables `res_*_est` and `res_*_std_est`, and changes nothing else. After a failure
    those tables are empty; after an error the net is as it was.

    Args:
        net: A pandapower net with readings.
        algorithm: "robust"; "wls", "wls_with_zero_constraint" or "lp" on the same core; or
            "irwls", "opt" or "af-wls", which pandapower runs.
        init: "flat" (no-load angles), "slack", or "results" (`res_bus`, else `res_bus_est`).
        tolerance: The step, in pu and radians, below which an iteration has converged.
        maximum_iterations: The most linearisations in any one stage.
        zero_injection: Which buses draw nothing. "aux_bus" or None: only the inner nodes that
            pandapower adds, such as star points. "no_inj_bus": also each bus without a load,
            generator or the like; use this if the net lists them all. "zero_pwr_bus" or "auto":
            also each bus whose elements have no power in the net's tables. Or the buses' indices.
        fuse_buses_with_bb_switch: "all", None or bus indices. All give the same result: coupled
            busbars share a voltage, and each gets its own power.
        debug_mode: Log each start with its objective, and then the report, at level INFO.
        lam: The programme's λ, or "auto" for 0.7·√(readings − states).
        eps: The constrained form ‖z‖₂ ≤ eps in place of `lam`, in the unit of `weighting`.
        weighting: The programme's rows: "balanced", "std_dev", or "none" (plain per unit).
        refine: Identify the bad readings and refit. If False, the state is the programme's optimum.
        threshold: The normalised residual above which a reading is bad. "auto" gives a clean
            snapshot a 1 % chance of any flag.
        solver: "native" or "cvxpy".
        bus_power_includes_shunts: Whether bus P and Q include shunts, as `res_bus` does.
        allow_partial: Estimate the observable part, and write NaN for the rest.
        pseudo_measurements: A relative std_dev, such as 0.3, with which unmetered injections are
            taken from the net's load and generation tables. Or one for each table, as in
            {"load": 0.3, "sgen": 0.5}.
        mend_model: Estimate under the errors of the model that the readings make most probable.
            If False, they are only reported. The net's own tables never change.
        model_tolerance: The relative standard deviation of every branch's impedance. "auto" is 0,
            unless the residuals show more beyond doubt.
        estimate_taps: True, or indices of `net.trafo`. These taps have no telemetry. They are
            estimated without any finding, and written to `res_trafo_tap_est`.
        **pandapower_options: `a`, `estimator`, `opt_method`, `with_ortools` and
            `calculate_voltage_angles`, as pandapower's scripts pass them.

    Returns:
        A result that is true on success. It lists the `bad` readings and the `findings`, and prints
        as a report.

    Raises:
        OptionError, MeasurementError, GridError, UnobservableError: Each names the remedy.

    Example:
        result = estimate(net, zero_injection="no_inj_bus")
        print(result, net.res_bus_est, net.res_bus_std_est)
    """
    given = locals().copy()  # a debugger writes to the original at every step
    keywords = {name: given[name] for name in Options.names()}
    return _from_net(net, init, Options.from_keywords(**keywords, **pandapower_options), 1)


def estimate_3ph(net: Net, **options: Any) -> EstimationResult:
    """Estimate each phase of an unbalanced grid, in the model of `runpp_3ph`.

    The column `phase` of `net.measurement` holds "a", "b" or "c". A row without one is the total
    of the three or, for a voltage or a current, their mean.

    Writes `res_bus_3ph_est`, `res_line_3ph_est`, `res_trafo_3ph_est`, `res_bus_3ph_std_est` and
    `res_measurement_est`.

    Args:
        net: A pandapower net with readings, and with the data that `runpp_3ph` needs.
        **options: Those of `estimate`, for the algorithms on this package's own core.

    Returns:
        The same result as `estimate`.

    Raises:
        OptionError, MeasurementError, GridError, UnobservableError: Each names the remedy.

    Example:
        if estimate_3ph(net, zero_injection="no_inj_bus"):
            print(net.res_bus_3ph_est.unbalance_percent.max())
    """
    return _from_net(net, *init_and_options(options), 3)


def _from_net(net: Net, init: str, options: Options, phases: int) -> EstimationResult:
    require_choice("init", init, INITS)
    with WARNING_FILTERS:
        grid = read_grid(net, phases=phases)
    return estimate_grid(grid, options, (init, init), _LOGGER)[0]


def estimate_grid(
    grid: Grid, options: Options, start: tuple[Any, Any], logger: logging.Logger
) -> tuple[EstimationResult, Any]:
    """Estimate the grid's net from the start's magnitudes and angles, warn, and write its tables.

    Returns:
        The result, and the `Estimate` behind it or, for one of its algorithms, pandapower's solver.
    """
    net = grid.net
    with WARNING_FILTERS:
        readings, voltages = read_table(net, net.get("measurement")), start_voltages(net, *start)
    if options.algorithm in OWN_ALGORITHMS:
        estimator = Estimator(build_model(grid, readings, options), options, voltages)
        return publish(found := estimator.estimate(readings.value), net, logger=logger), found
    with WARNING_FILTERS:
        solver, outcome = run_in_pandapower(grid, readings, options, *voltages)
        result = EstimationResult(
            status=Status.SUCCESS if outcome else Status.NOT_CONVERGED,
            message="" if outcome else f"pandapower's {options.algorithm!r} did not converge.",
            findings=ignored_options(net, options),
        )
        if outcome:
            result = report.with_violations(result, net, violations_in(net, outcome[0]))
            outcome = report.no_tables(net, grid.phases) | outcome[0], outcome[1]
        return _written(NetOrigin(grid, readings, options), net, result, outcome, logger), solver


def publish(
    estimate: Estimate, net: Net, findings: Sequence[Finding] = (), logger: logging.Logger = _LOGGER
) -> EstimationResult:
    """Warn of an estimate's findings and of these further ones, and write the net's tables."""
    with WARNING_FILTERS:
        result, outcome = report.report(estimate)
        result.findings.extend(findings)
        return _written(origin_of(estimate.best.model), net, result, outcome, logger)


def _written(
    origin: NetOrigin,
    net: Net,
    result: EstimationResult,
    outcome: tuple[Tables, ReadingResults] | None,
    logger: logging.Logger,
) -> EstimationResult:
    if outcome:
        tables, account = outcome
        tables["res_measurement_est"] = account.table(origin.readings.index)
        result = report.with_account(result, origin.readings, account)
    else:
        tables = report.no_tables(net, origin.grid.phases)
        logger.warning("The estimate failed. %s", result.message)
    origin.options.warn_of_unused()
    for message in summarised(result.findings):  # first, as a filter may make it an error
        warn(message)
    if origin.options.debug_mode:
        logger.info("%s", result)
    net.pop("res_cluster_est", None)
    net.update(tables)
    return result
