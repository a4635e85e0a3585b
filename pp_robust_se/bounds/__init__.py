"""The error bounds of Xu, Wang and Tang, and a certificate that applies them to a given matrix.

There are n readings and m states, `delta` is m/n, and `sparsity` is the share k/n of bad readings.
The formulas take scalars or arrays, and raise `OptionError` outside their domain.
"""

from .certificate import Certificate, certify
from .gaussian import (
    almost_euclidean_constant,
    escape_probability,
    gaussian_width,
    smallest_singular_value,
)
from .protection import protection_level
from .recovery import balance_constant, error_amplification, error_bound, max_sparsity

__all__ = [
    "Certificate",
    "almost_euclidean_constant",
    "balance_constant",
    "certify",
    "error_amplification",
    "error_bound",
    "escape_probability",
    "gaussian_width",
    "max_sparsity",
    "protection_level",
    "smallest_singular_value",
]
