"""A certified balance constant for one set K of rows.

If B·H_rest = H_K, then w_K = B·w_rest for every w in the range of H, so C ≥ 1/‖B‖₁, where the norm
is the largest column sum. Any such B is a proof, and it is checked before it is believed.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from ..arrays import Floats, Mask

# The work is bounded, and not the time, so that every machine gives the same verdict.
LP_UNKNOWNS, LP_ENTRIES, LP_ITERATIONS = 12_000, 300_000, 200
REACHES = (60, 250)  # rows that may vouch for each bad one, tried before all rows are


def certified_balance(H: sp.csr_array, bad: Mask) -> tuple[float, str]:
    """A lower bound on C, and the method that proved it. The good rows must have full rank."""
    if not H[bad].count_nonzero():
        return np.inf, "no bad readings"
    good, target = H[~bad], H[bad].toarray()
    inverse = np.linalg.pinv(good.toarray(), rcond=1e-15)

    def proven_by(B: Floats) -> float:
        B = B + (target - B @ good) @ inverse  # an LP meets its equations only to a tolerance
        leak = np.abs((target - B @ good) @ inverse)
        return float(1 / (np.abs(B) + leak).sum(axis=0).max()) * (1 - 1e-9)

    first = target @ inverse
    best, method = proven_by(first), "pseudo-inverse"
    ranks = np.argsort(np.argsort(-np.abs(first), axis=1), axis=1)
    entries = np.diff(good.indptr)
    for reach in sorted({min(reach, good.shape[0]) for reach in (*REACHES, good.shape[0])}):
        allowed = ranks < reach
        if best > 1 or allowed.sum() > LP_UNKNOWNS or (allowed @ entries).sum() > LP_ENTRIES:
            break
        B = _least_column_sum(good, target, allowed)
        if B is not None and (c := proven_by(B)) > best:
            best, method = c, "linear programme"
    return best, method


def _least_column_sum(good: sp.csr_array, target: Floats, allowed: Mask) -> Floats | None:
    """The B of least norm with entries only where `allowed`, if there is one and it is found."""
    unit = 1 / np.abs(good).max(axis=0).toarray().ravel()
    equations = sp.csr_array(good.multiply(unit).T)
    equal = sp.block_diag([equations[:, row] for row in allowed], format="csr")
    column, count = np.nonzero(allowed)[1], int(allowed.sum())
    sums = sp.csr_array((np.ones(count), (column, np.arange(count))), shape=(good.shape[0], count))
    # The unknowns are B's positive part, its negative part, and the largest column sum.
    outcome = linprog(
        np.append(np.zeros(2 * count), 1.0),
        A_ub=sp.hstack([sums, sums, -np.ones((good.shape[0], 1))]),
        b_ub=np.zeros(good.shape[0]),
        A_eq=sp.hstack([equal, -equal, sp.csr_array((equal.shape[0], 1))]),
        b_eq=(target * unit).ravel(),
        method="highs-ipm",
        options={"maxiter": LP_ITERATIONS},
    )
    if outcome.x is None:
        return None
    B = np.zeros(allowed.shape)
    B[allowed] = outcome.x[:count] - outcome.x[count:-1]
    return B
