"""The solutions of very many small normal equations N·a = b."""

import numpy as np

from ..arrays import Floats
from ..kernels import kernel


def fit_amounts(
    b: Floats, normal: Floats, whole: Floats, is_known: bool
) -> tuple[Floats, Floats, Floats]:
    """For each set of `normal_equations`: the amounts a, which are 1 if they are known; what they
    save, 2·aᵀb − aᵀNa; and the square of the fit's shift, aᵀ(whole − N)a."""
    amounts, (savings, shifts) = b.copy(), np.zeros((2, len(b)))
    _fit_amounts(b, normal, whole, is_known, normal.copy(), amounts, savings, shifts)
    return amounts, savings, shifts


@kernel
def _fit_amounts(
    b: Floats,
    normal: Floats,
    whole: Floats,
    is_known: bool,
    n: Floats,
    a: Floats,
    savings: Floats,
    shifts: Floats,
) -> None:
    """Gauss-Jordan elimination on `n` and `a`, which begin as N and b."""
    count, layers = b.shape
    for k in range(count):
        for pivot in range(layers):
            for i in range(layers):
                share = n[k, i, pivot] / n[k, pivot, pivot] if i != pivot else 0.0
                a[k, i] -= share * a[k, pivot]
                for j in range(layers):
                    n[k, i, j] -= share * n[k, pivot, j]
        for i in range(layers):
            a[k, i] = 1.0 if is_known else a[k, i] / n[k, i, i]
        for i in range(layers):
            savings[k] += 2 * a[k, i] * b[k, i]
            for j in range(layers):
                savings[k] -= a[k, i] * normal[k, i, j] * a[k, j]
                shifts[k] += a[k, i] * (whole[k, i, j] - normal[k, i, j]) * a[k, j]
