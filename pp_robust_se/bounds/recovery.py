"""From α to a bound on the error.

A range is *balanced* with constant C on a set K of rows if C·‖w_K‖₁ ≤ ‖w_rest‖₁ for every w in it.
With C > 1, no errors on K can outvote the other readings.
"""

import numpy as np
from numpy.typing import ArrayLike

from .domain import Values, plain, together, within
from .gaussian import almost_euclidean_constant, smallest_singular_value


def error_bound(sigma_min: ArrayLike, alpha: ArrayLike, c: ArrayLike, eps: ArrayLike) -> Values:
    """Theorem II.1: ‖x − x̂‖₂ ≤ 2(C + 1)·ε / (σ_min·α·(C − 1)), however large the gross errors.

    It is `inf` where nothing is guaranteed: for C ≤ 1, or if σ_min or α is 0.
    """
    sigma_min, alpha, c, eps = together(
        within("sigma_min", sigma_min, "[0, inf)"),
        within("alpha", alpha, "[0, 1]"),
        within("c", c, "[0, inf]"),
        within("eps", eps, "[0, inf)"),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        bound = 2 * (1 + 2 / (c - 1)) * eps / (sigma_min * alpha)
    return plain(np.where((c > 1) & (sigma_min * alpha > 0), bound, np.inf))


def max_sparsity(alpha: ArrayLike, c: ArrayLike = 1) -> Values:
    """The corollary of Theorem IV.1: the largest k/n for which α guarantees balance C."""
    alpha, c = together(within("alpha", alpha, "[0, 1]"), within("c", c, "[1, inf]"))
    # The smaller root of β²/s + (1 − β)²/(1 − s) = 1/α², in a form free of cancellation.
    beta = 1 / (1 + c)
    half = (1 + alpha**2 * (2 * beta - 1)) / 2
    root = half + np.sqrt((1 - alpha**2) * (1 - (alpha * (1 - 2 * beta)) ** 2)) / 2
    return plain((alpha * beta) ** 2 / np.where(root > 0, root, 1.0))


def balance_constant(alpha: ArrayLike, sparsity: ArrayLike) -> Values:
    """Theorem IV.1: the C that α guarantees on every set of k/n rows. Only C > 1 is of use."""
    alpha, share = together(
        within("alpha", alpha, "[0, 1]"), within("sparsity", sparsity, "[0, 1]")
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        beta = share + np.sqrt(share * (1 - share) * (1 / alpha**2 - 1))  # the most ℓ1 mass on K
        c = np.where(beta < 1, 1 / beta - 1, 0.0)
    return plain(np.where(share == 0, np.inf, c))


def error_amplification(delta: ArrayLike, sparsity: ArrayLike) -> Values:
    """ϖ: for a large Gaussian H, ‖x − x̂‖₂ ≤ ϖ·ε/√n. It is `inf` beyond `max_sparsity`."""
    alpha = almost_euclidean_constant(delta)
    return error_bound(
        smallest_singular_value(delta), alpha, balance_constant(alpha, sparsity), 1.0
    )
