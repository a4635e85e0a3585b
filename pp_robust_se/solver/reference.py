"""The cvxpy back end: the programme as the paper writes it, to test the native one against."""

import warnings

import numpy as np

from ..errors import WARNING_FILTERS, SolverError
from .programme import LinearisedProgramme, Optimum


def solve(programme: LinearisedProgramme) -> Optimum:
    """Solve the programme, or raise `SolverError`."""
    import cvxpy as cp  # takes a second, which users of the native back end need not pay

    penalty, noisy, exact = programme.penalty, programme.noisy, programme.exact
    # Solving for the distance from least squares, in units of its residual, keeps the numbers
    # near 1 where the solver's absolute tolerances apply.
    start = programme.least_squares()
    change = programme.jacobian @ start.x
    r = programme.residual - change
    if penalty.objective(r[noisy]) <= 1e-13 * np.abs(programme.residual[noisy]).sum():
        return start
    unit = np.abs(r[noisy]).mean()
    H = programme.jacobian.to_sparse()[:, ~programme.pinned]
    length = np.sqrt(H.power(2).T @ noisy)
    column_scale = 1 / np.where(length > 0, length, np.sqrt(H.power(2).T @ exact))
    H = H.multiply(column_scale).tocsr()
    row_scale = 1 / np.sqrt(H[exact].power(2).sum(axis=1))

    x, z = cp.Variable(H.shape[1]), cp.Variable(int(noisy.sum()))
    objective = cp.norm1(r[noisy] / unit - H[noisy] @ x - z)
    constraints = []
    if exact.any():
        constraints.append(H[exact].multiply(row_scale[:, None]) @ x == row_scale * r[exact] / unit)
    if penalty.eps is None:
        objective += min(penalty.lam, np.sqrt(noisy.sum()) + 1) * cp.norm2(z)
    else:
        constraints.append(cp.norm2(z) <= penalty.eps / unit)
    if programme.damping.any():
        root = np.sqrt(programme.damping * unit / 2)
        objective += cp.sum_squares(cp.multiply(root, change / unit + H @ x))

    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with WARNING_FILTERS, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # short of 1e-10
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError as error:
        raise SolverError(f"cvxpy failed: {error}") from error
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"cvxpy did not solve the programme: its status is {problem.status}.")
    solution = start.x.copy()
    solution[~programme.pinned] += unit * column_scale * x.value
    return Optimum(solution, -row_scale * constraints[0].dual_value if exact.any() else np.zeros(0))
