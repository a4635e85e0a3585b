"""pandapower's class, its solver's attributes, and its two functions for bad data."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..adapter.grid import Grid, GridReader
from ..adapter.internals import Net
from ..adapter.origin import build_model, origin_of
from ..adapter.table import read_table
from ..arrays import Floats, Ints
from ..bad_data.statistics import fails_chi2_test
from ..errors import WARNING_FILTERS, OptionError, listing, warn
from ..method.estimate import Estimate
from ..method.explanation import Explanation
from ..model.metered_network import Scope
from ..model.quantities import is_current, is_voltage
from ..options import INITS, Buses, Options, require_choice, require_number
from ..result import EstimationResult
from .estimate import estimate_grid
from .measurement_model import MeasurementModel


class StateEstimation:
    """pandapower's class of this name. `options` are the keyword options of `estimate`.

    With `recycle`, the converted grid is kept from call to call for as long as its tables stay
    the same.

    Attributes:
        result: That of the last estimate.
        solver: The `successful`, `iterations`, `r`, `hx`, `H`, `R_inv` and `Gm`, as in pandapower.
        bad_data_present: The outcome of the last χ² test.
    """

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
        self._last: Estimate | None = None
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
            best = self._last.best
            return MeasurementModel(best.model, best.fit.problem, best.x)
        grid, readings = self._grid(), read_table(self.net, self.net.get("measurement"))
        model = build_model(grid, readings, self._options())
        return MeasurementModel(model, model.problem(readings.value), model.no_load_state)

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
        freedom = self._last.best.fit.problem.redundancy
        if freedom < 1:
            warn("No reading is redundant, so the χ² test cannot see any error.")
        too_large = fails_chi2_test(
            result.objective_function_value or 0.0, freedom, chi2_prob_false
        )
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

    def _grid(self) -> Grid:
        with WARNING_FILTERS:
            return self._reader.read(self.net, self.recycle, 1)

    def _run(self, options: Options, v_start: Any, delta_start: Any) -> EstimationResult:
        self.result, found = estimate_grid(
            self._grid(), options, (v_start, delta_start), self.logger
        )
        self._last = found if isinstance(found, Estimate) else None
        self.solver = SolverView(self.result, found.best) if self._last else found
        return self.result


def remove_bad_data(
    net: Net,
    init: str = "flat",
    tolerance: float = 1e-6,
    maximum_iterations: int = 10,
    calculate_voltage_angles: bool = True,
    rn_max_threshold: float = 3.0,
) -> bool:
    """Estimate the state, and drop the bad rows from `net.measurement`.

    A reading is bad if its normalised residual is above `rn_max_threshold`. Phase shifts are always
    modelled, so `calculate_voltage_angles` has no effect, as in pandapower.

    Returns:
        Whether the estimate succeeded. If not, no row is dropped.

    Example:
        remove_bad_data(net, rn_max_threshold=4.0)
    """
    require_choice("init", init, INITS)
    estimation = StateEstimation(net, tolerance, maximum_iterations)
    return estimation.perform_rn_max_test(init, init, calculate_voltage_angles, rn_max_threshold)


def chi2_analysis(
    net: Net,
    init: str = "flat",
    tolerance: float = 1e-6,
    maximum_iterations: int = 10,
    calculate_voltage_angles: bool = True,
    chi2_prob_false: float = 0.05,
) -> bool:
    """Test whether the residuals of a least-squares fit are too large for their std_dev.

    The result tables hold that fit or, if it does not converge, the robust estimate.

    Returns:
        True if there is bad data, with a chance of `chi2_prob_false` of a false alarm.

    Example:
        if chi2_analysis(net):
            remove_bad_data(net)
    """
    require_choice("init", init, INITS)
    estimation = StateEstimation(net, tolerance, maximum_iterations)
    return estimation.perform_chi2_test(init, init, calculate_voltage_angles, chi2_prob_false)


def _on_success(method: Callable[["SolverView"], Any]) -> Any:
    """An attribute that is built when it is first read, and is None without an estimate."""

    @wraps(method)
    def read(self: "SolverView") -> Any:
        return method(self) if self.successful else None

    return cached_property(read)


class SolverView:
    """The last estimate in per unit and radians, as dense arrays.

    The rows are the kept readings, pseudo-measurements and zero injections, in pandapower's order
    and with generation positive. The columns are the free angles, then the magnitudes.
    """

    def __init__(self, result: EstimationResult | None = None, best: Any = None) -> None:
        self.successful = bool(result)
        self.iterations = None if result is None else result.num_iterations
        self.obj_func = None if result is None else result.objective_function_value
        self._best: Explanation = best

    @_on_success
    def r(self) -> Floats:
        """The residuals, as a column."""
        return (self._signs * self._best.residuals[self._rows])[:, None]

    @_on_success
    def hx(self) -> Floats:
        return self._signs * self._best.end.point.h[self._rows]

    @_on_success
    def H(self) -> Floats:
        return self._jacobian.toarray()

    @_on_success
    def R_inv(self) -> Floats:
        return np.diag(self._weights)

    @_on_success
    def Gm(self) -> Floats:
        return (self._jacobian.T @ sp.diags_array(self._weights) @ self._jacobian).toarray()

    @_on_success
    def pp_meas_indices(self) -> np.ndarray:
        """The index in `net.measurement` of each row; −1 if it is no reading."""
        model = self._best.model
        labels = np.append(origin_of(model).readings.index[model.source], -1)
        return labels[np.minimum(self._rows, len(labels) - 1)]

    @cached_property
    def _rows(self) -> Ints:
        """Injections, flows at the from ends, flows at the to ends, voltages, then currents."""
        fit, model = self._best.fit, self._best.model
        kind, target = model.function.kind, model.meters.target
        on_branch = model.meters.scope == Scope.BRANCH_END
        section = np.select([is_voltage(kind), is_current(kind)], [1, 2])
        side = np.where(on_branch, 1 + target % 2, 0)
        place = np.where(on_branch, target, model.function.terminal)
        order = np.lexsort((place, kind, side, section))
        return order[(fit.problem.active & ~fit.rejected)[order]]

    @cached_property
    def _signs(self) -> Floats:
        model = self._best.model
        draws = (model.meters.load_sign > 0) | (model.meters.scope == Scope.NODE)
        return np.where(draws & ~is_current(model.function.kind), -1.0, 1.0)[self._rows]

    @property
    def _weights(self) -> Floats:
        return self._best.fit.problem.std[self._rows] ** -2

    @cached_property
    def _jacobian(self) -> sp.csr_array:
        best = self._best
        free = np.flatnonzero(~best.fit.problem.pinned)
        columns = free[np.argsort(free % 2, kind="stable")]
        jacobian = best.model.function.jacobian(best.x)[self._rows][:, columns]
        return sp.diags_array(self._signs) @ jacobian
