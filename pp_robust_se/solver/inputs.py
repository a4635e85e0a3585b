"""Checks on the matrices and vectors that users pass in."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import OptionError, listing

Matrix = ArrayLike | sp.sparray | sp.spmatrix


def checked_matrix(H: Any) -> sp.csr_array:
    if not sp.issparse(H):
        H = real_array("H", H)
    elif H.dtype.kind == "c":
        raise OptionError("H must hold real numbers.")
    if len(H.shape) != 2 or 0 in H.shape:
        raise OptionError(f"H must be a matrix with rows and columns, not of shape {H.shape}.")
    matrix = sp.csr_array(H, dtype=float, copy=True)
    matrix.sum_duplicates()
    _require_finite("H", np.unique(matrix.tocoo().row[~np.isfinite(matrix.data)]))
    return matrix


def checked_vector(name: str, given: Any, length: int) -> Floats:
    vector = real_array(name, given)
    if vector.shape != (length,):
        raise OptionError(
            f"{name} must have shape ({length},), one value for each row of H, not {vector.shape}."
        )
    _require_finite(name, np.flatnonzero(~np.isfinite(vector)))
    return vector


def real_array(name: str, given: Any) -> Floats:
    try:
        if not np.iscomplexobj(given):
            return np.array(given, float)
    except (TypeError, ValueError):
        pass
    raise OptionError(f"{name} must hold real numbers.")


def _require_finite(name: str, faulty_rows: np.ndarray) -> None:
    if len(faulty_rows):
        raise OptionError(
            f"{name} holds NaN or infinite values in row {listing(faulty_rows)}. Drop those rows."
        )
