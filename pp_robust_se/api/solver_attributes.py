"""`StateEstimation.solver`: the attributes that scripts read from pandapower's solver."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..method.solution import Solution
from ..model.metered_network import Scope
from ..model.rows import Kind
from ..result import EstimationResult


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

    def __init__(
        self, result: EstimationResult | None = None, solution: Any = None, index: Any = None
    ) -> None:
        self.successful = bool(result)
        self.iterations = None if result is None else result.num_iterations
        self.obj_func = None if result is None else result.objective_function_value
        self._solution: Solution = solution
        self._index = index

    @_on_success
    def r(self) -> Floats:
        """The residuals, as a column."""
        return (self._signs * self._solution.residuals[self._rows])[:, None]

    @_on_success
    def hx(self) -> Floats:
        return self._signs * self._solution.estimates[self._rows]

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
        labels = np.append(self._index[self._solution.model.source], -1)
        return labels[np.minimum(self._rows, len(labels) - 1)]

    @cached_property
    def _rows(self) -> Ints:
        """Injections, flows at the from ends, flows at the to ends, voltages, then currents."""
        fit, model = self._solution.fit, self._solution.model
        kind, target = model.function.kind, model.meters.target
        on_branch = model.meters.scope == Scope.BRANCH_END
        section = np.select([kind <= Kind.VA, kind >= Kind.I], [1, 2])
        side = np.where(on_branch, 1 + target % 2, 0)
        place = np.where(on_branch, target, model.function.terminal)
        order = np.lexsort((place, kind, side, section))
        return order[(fit.problem.active & ~fit.rejected)[order]]

    @cached_property
    def _signs(self) -> Floats:
        model = self._solution.model
        draws = (model.meters.load_sign > 0) | (model.meters.scope == Scope.NODE)
        return np.where(draws & (model.function.kind <= Kind.Q), -1.0, 1.0)[self._rows]

    @property
    def _weights(self) -> Floats:
        return self._solution.fit.problem.std[self._rows] ** -2

    @cached_property
    def _jacobian(self) -> sp.csr_array:
        solution = self._solution
        free = np.flatnonzero(~solution.fit.problem.pinned)
        columns = free[np.argsort(free % 2, kind="stable")]
        jacobian = solution.model.function.jacobian(solution.x)[self._rows][:, columns]
        return sp.diags_array(self._signs) @ jacobian
