"""`estimate`, and the pandapower-compatible class behind it."""

import logging
from dataclasses import replace
from typing import Any

from ..adapter import report
from ..adapter.assembly import build_model
from ..adapter.delegate import ignored_options, run_in_pandapower
from ..adapter.estimation import NetEstimator
from ..adapter.grid import Grid, GridReader
from ..adapter.internals import Net
from ..adapter.net_estimate import NetEstimate
from ..adapter.results import ReadingResults, Tables
from ..adapter.start import INITS, start_voltages
from ..adapter.table import Readings, read_table
from ..errors import WARNING_FILTERS, OptionError, listing, warn
from ..faults.chi2_test import fails_chi2_test
from ..findings import Status
from ..options import PANDAPOWER_ALGORITHMS, Buses, Options, require_choice, require_number
from ..result import EstimationResult
from .measurement_model import MeasurementModel
from .solver_attributes import SolverView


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
    pseudo_measurements: float | None = None,
    mend_model: bool = True,
    model_tolerance: float | str = "auto",
    **pandapower_options: Any,
) -> EstimationResult:
    """Estimate the grid's state from `net.measurement`, and name the bad readings.

    Writes pandapower's `res_*_est` tables, `res_measurement_est` and `res_bus_std_est`, and changes
    nothing else. After a failure those tables are empty; after an error the net is as it was.

    Args:
        net: A pandapower net with readings.
        algorithm: "robust"; "wls", "wls_with_zero_constraint" or "lp" on the same core; or
            "irwls", "opt" or "af-wls", which pandapower runs.
        init: "flat" (no-load angles), "slack", or "results" (`res_bus`, else `res_bus_est`).
        tolerance: The step, in pu and radians, below which an iteration has converged.
        maximum_iterations: The most linearisations in any one stage.
        zero_injection: Which buses draw exactly nothing, besides the auxiliary ones: "aux_bus" or
            None (no others), "no_inj_bus", "zero_pwr_bus" (or "auto"), or bus indices.
        fuse_buses_with_bb_switch: "all", None or bus indices. All give the same result: coupled
            busbars share a voltage, and each gets its own power.
        debug_mode: Log the report, at level INFO.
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
            taken from the net's load and generation tables.
        mend_model: Estimate under the faults of the model that the readings show beyond doubt.
            If False, they are only reported. The net's own tables never change.
        model_tolerance: The relative standard deviation of every branch's impedance. "auto" is 0,
            unless the residuals show more beyond doubt.
        **pandapower_options: `a`, `estimator`, `opt_method`, `with_ortools` and
            `calculate_voltage_angles`, as pandapower's scripts pass them.

    Raises:
        OptionError, MeasurementError, GridError, UnobservableError: Each names the remedy.
    """
    require_choice("init", init, INITS)
    own: dict[str, Any] = {
        "lam": lam,
        "eps": eps,
        "weighting": weighting,
        "refine": refine,
        "threshold": threshold,
        "solver": solver,
        "bus_power_includes_shunts": bus_power_includes_shunts,
        "allow_partial": allow_partial,
        "pseudo_measurements": pseudo_measurements,
        "mend_model": mend_model,
        "model_tolerance": model_tolerance,
    }
    Options.from_keywords(**pandapower_options)  # before a typo passes for a keyword of the class
    estimation = StateEstimation(net, tolerance, maximum_iterations, algorithm, **own)
    positional = (zero_injection, fuse_buses_with_bb_switch, None, debug_mode)
    return estimation.estimate(init, init, *positional, **pandapower_options)


class StateEstimation:
    """pandapower's class of this name. `options` are the keyword options of `estimate`.

    With `recycle`, the converted grid is kept from call to call for as long as its tables stay
    the same.

    Attributes:
        result: That of the last estimate.
        solver: The `successful`, `iterations`, `r`, `hx`, `H`, `R_inv` and `Gm`, as in pandapower.
        bad_data_present: The outcome of the last χ² test.
    """

    _phases = 1

    def __init__(
        self,
        net: Net,
        tolerance: float = 1e-6,
        maximum_iterations: int = 50,
        algorithm: str = "robust",
        logger: logging.Logger | None = None,
        recycle: bool = False,
        **options: Any,
    ) -> None:
        self.net, self.algorithm, self.recycle = net, algorithm, recycle
        self.logger = logger or logging.getLogger("pp_robust_se")
        self.result: EstimationResult | None = None
        self.solver: Any = SolverView()
        self.bad_data_present: bool | None = None
        self._keywords = {
            "tolerance": tolerance,
            "maximum_iterations": maximum_iterations,
        } | options
        self._reader = GridReader()
        self._last: NetEstimate | None = None
        self._options()

    def estimate(
        self,
        v_start: Any = "flat",
        delta_start: Any = "flat",
        zero_injection: Buses = None,
        fuse_buses_with_bb_switch: Buses = "all",
        algorithm: str | None = None,
        debug_mode: bool = False,
        **options: Any,
    ) -> EstimationResult:
        """As `estimate`. The start is "flat", "slack", "results", or values in the order of
        `net.bus`: `v_start` in pu and `delta_start` in degrees."""
        given = {
            "zero_injection": (zero_injection, None),
            "fuse_buses_with_bb_switch": (fuse_buses_with_bb_switch, "all"),
            "algorithm": (algorithm, None),
            "debug_mode": (debug_mode, False),
        }
        for name, (value, default) in given.items():
            if type(value) is not type(default) or value != default:  # else the constructor's holds
                options[name] = value
        return self._run(self._options(**options), v_start, delta_start)

    @property
    def model(self) -> MeasurementModel:
        """h(x) and its Jacobian: of the last estimate or, without one, of the net as it is."""
        if self._last is not None:
            current = self._last
            grid, model, readings = current.grid, current.solution.model, current.readings
            problem, state = current.solution.fit.problem, current.solution.x
        else:
            grid, readings = self._read()
            model = build_model(grid, readings, self._options())
            problem, state = model.problem(readings.value), model.no_load_state
        return MeasurementModel(grid, model, problem, state, readings.index)

    def perform_chi2_test(
        self,
        v_in_out: Any = None,
        delta_in_out: Any = None,
        calculate_voltage_angles: bool = True,
        chi2_prob_false: float = 0.05,
    ) -> bool:
        """As `chi2_analysis`, from these start values."""
        require_number("chi2_prob_false", chi2_prob_false)
        if chi2_prob_false >= 1:
            raise OptionError(f"chi2_prob_false is a probability below 1, not {chi2_prob_false}.")
        options = self._options(algorithm="wls", lam="auto", eps=None)
        result = self._run(options, v_in_out, delta_in_out)
        if not result:  # errors too large for least squares, or too few iterations
            steps = max(options.maximum_iterations, Options.maximum_iterations)
            options = replace(options, algorithm="robust", refine=True, maximum_iterations=steps)
            result = self._run(options, v_in_out, delta_in_out)
        assert self._last is not None
        solution = self._last.solution
        freedom = solution.fit.problem.redundancy
        if freedom < 1:
            warn("No reading is redundant, so the χ² test cannot see any error.")
        too_large = fails_chi2_test(solution.objective, freedom, chi2_prob_false)
        self.bad_data_present = bool(not result or result.bad or too_large)
        return self.bad_data_present

    def perform_rn_max_test(
        self,
        v_in_out: Any = None,
        delta_in_out: Any = None,
        calculate_voltage_angles: bool = True,
        rn_max_threshold: float = 3.0,
    ) -> bool:
        """As `remove_bad_data`, from these start values."""
        options = self._options(algorithm="robust", refine=True, threshold=rn_max_threshold)
        result = self._run(options, v_in_out, delta_in_out)
        if result.bad:
            self.logger.warning("Removed row %s of net.measurement.", listing(result.bad))
            for name in ("measurement", "res_measurement_est"):
                self.net[name] = self.net[name].drop(result.bad)
        return result.success

    def _options(self, **changes: Any) -> Options:
        return Options.from_keywords(**{"algorithm": self.algorithm} | self._keywords | changes)

    def _read(self) -> tuple[Grid, Readings]:
        grid = self._reader.read(self.net, self.recycle, self._phases)
        return grid, read_table(self.net, self.net.get("measurement"))

    def _run(self, options: Options, v_start: Any, delta_start: Any) -> EstimationResult:
        with WARNING_FILTERS:
            grid, readings = self._read()
            start = start_voltages(self.net, v_start, delta_start)
            if options.algorithm in PANDAPOWER_ALGORITHMS:
                solver, outcome = run_in_pandapower(grid, readings, options, *start)
                failure = f"pandapower's {options.algorithm!r} did not converge."
                result = EstimationResult(
                    status=Status.SUCCESS if outcome else Status.NOT_CONVERGED,
                    message="" if outcome else failure,
                    findings=ignored_options(self.net, options),
                )
                return self._publish(result, outcome, solver, readings, options)
        current = NetEstimator(grid, readings, options, start).estimate(readings)
        result, outcome = report.conclude(current)
        with WARNING_FILTERS:
            solver = SolverView(result, current.solution, readings.index)
            result, self._last = self._publish(result, outcome, solver, readings, options), current
        return result

    def _publish(
        self,
        result: EstimationResult,
        outcome: tuple[Tables, ReadingResults] | None,
        solver: Any,
        readings: Readings,
        options: Options,
    ) -> EstimationResult:
        """Warn of the findings, and write the tables."""
        net = self.net
        if outcome:
            tables, account = outcome
            tables["res_measurement_est"] = account.table(readings.index)
            result = report.with_account(result, readings, account)
        else:
            tables = report.no_tables(net, self._phases)
            self.logger.warning("The estimate failed. %s", result.message)
        options.warn_of_unused()
        for finding in result.findings:  # first, as a filter may turn a warning into an error
            warn(finding.message)
        if options.debug_mode:
            self.logger.info("%s", result)
        net.pop("res_cluster_est", None)
        net.update(tables)
        self.result, self.solver, self._last = result, solver, None
        return result
