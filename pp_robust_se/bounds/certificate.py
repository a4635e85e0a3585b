"""Theorem II.1 with constants that are proven for a given matrix and a given set of bad rows."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp
from scipy.special import chdtri

from ..adapter.grid import is_net
from ..adapter.linearised import linearised_net
from ..arrays import Mask
from ..errors import OptionError, listing
from ..options import require_number
from ..solver.inputs import checked_matrix
from .balance import certified_balance
from .recovery import error_bound

MOST_STATES = 1_000
MOST_READINGS = 5_000
NOISE_EXCEEDS = 0.01  # the chance that the noise is longer than the default eps

_OF_USE = 0.1  # pu; a wider bound spans the whole permitted band
_PREMISE = (
    "This takes the flagged readings, or those given as bad, for the true errors. It is no test of "
    "whether the estimate is right: bad readings that have fooled the fit are not flagged."
)
_ASSUMED = (
    "The readings that are taken as bad include every gross error. Nothing here checks that.",
    "The noise on all readings together has a length of at most eps.",
    "The estimate is that of the constrained programme with this eps, without refinement.",
)
_ASSUMED_OF_A_NET = (
    "The grid is linear about the estimate, and its model is right.",
    "Rows are divided by std_dev (weighting='std_dev'); states are in pu and radians.",
)


@dataclass(frozen=True)
class Certificate:
    """A bound that takes the flagged readings for the true errors, and no test of an estimate.

    It is true if recovery is guaranteed provided that no other reading is bad. It can be true for
    an estimate that is wrong. False means unproven, not impossible.

    Attributes:
        premise: That caution in words. It comes first wherever the certificate is shown.
        sigma_min: The smallest singular value of H.
        alpha: A proven lower bound on the almost-Euclidean constant.
        c: A proven lower bound on the balance constant, for the bad set.
        eps: The bound on the noise that was assumed.
        error_bound: On ‖x − x̂‖₂; `inf` without a guarantee.
        reason: How C was proven, or why there is no guarantee.
        assumptions: What the guarantee rests on.
    """

    premise: str = field(default=_PREMISE, init=False)
    sigma_min: float
    alpha: float
    c: float
    eps: float
    error_bound: float
    reason: str
    assumptions: tuple[str, ...]

    @property
    def guaranteed(self) -> bool:
        """Whether there is a bound, provided that the readings taken as bad are all that are."""
        return bool(np.isfinite(self.error_bound))

    def __bool__(self) -> bool:
        return self.guaranteed

    def __str__(self) -> str:
        verdict = (
            f"If no other reading is bad, the programme's state is off by at most "
            f"{self.error_bound:.3g}."
            if self.guaranteed
            else "Recovery cannot be certified."
        )
        if (
            self.guaranteed
            and self.error_bound > _OF_USE
            and _ASSUMED_OF_A_NET[0] in self.assumptions
        ):
            verdict += (
                " That is too wide to say anything of the voltages: see bounds.protection_level."
            )
        lines = [
            textwrap.fill(self.premise, 100),
            textwrap.fill(f"{verdict} {self.reason}", 100),
            f"sigma_min = {self.sigma_min:.3g}, alpha >= {self.alpha:.3g}, C >= {self.c:.3g}, "
            f"eps = {self.eps:.3g}",
            "This assumes:",
        ]
        return "\n".join(lines + [f"- {assumption}" for assumption in self.assumptions])


def certify(
    H: Any, bad: Iterable[Any] | None = None, eps: float | None = None, **options: Any
) -> Certificate:
    """Take the flagged readings for the true errors, and bound the error of the programme.

    This is no test of whether an estimate is right. Bad readings that agree with each other can
    fool the fit and stay unflagged, and the certificate is then often true all the same. It answers
    a question about the meters: if these readings and no others were bad, by any amount, would the
    rest outweigh them?

    The work is dense, so more than 1,000 states or 5,000 readings are refused.

    Args:
        H: A matrix, dense or sparse, or a net that has been estimated.
        bad: A boolean mask, or rows: positions in a matrix, index labels of `net.measurement`. By
            default a net's flagged readings, and none of a matrix.
        eps: The bound on ‖noise‖₂. By default 1 for a matrix, which gives the error per unit of
            noise; for a net, the length in std_dev that the noise stays below 99 % of the time.
        **options: For a net, the `zero_injection`, `bus_power_includes_shunts` and
            `pseudo_measurements` that it was estimated with.

    Returns:
        A certificate that is true if recovery is guaranteed under that premise, with its constants
        and its `error_bound`.

    Example:
        estimate(net)
        print(bounds.certify(net, bad=[4, 5]))  # would the others outweigh these two meters?
    """
    if eps is not None:
        require_number("eps", eps, zero=True)
    if is_net(H):
        net = H
        matrix, constraints, source = linearised_net(net, **options)
        _refuse_if_large(matrix.shape)
        flagged = net.res_measurement_est.bad if bad is None else bad
        is_bad = np.append(_as_mask(flagged, net.measurement.index), False)[source]
        if constraints.shape[0]:  # the state moves only where the constraints let it
            matrix = sp.csr_array(matrix @ scipy.linalg.null_space(constraints.toarray()))
        default_eps = float(np.sqrt(chdtri(max(matrix.shape[0], 1), NOISE_EXCEEDS)))
        assumptions: tuple[str, ...] = _ASSUMED + _ASSUMED_OF_A_NET
    else:
        if options:
            raise OptionError(f"{listing(options)} can only be given with a net.")
        _refuse_if_large(getattr(H, "shape", ()))
        matrix = checked_matrix(H)
        _refuse_if_large(matrix.shape)
        is_bad = _as_mask([] if bad is None else bad, pd.RangeIndex(matrix.shape[0]))
        default_eps, assumptions = 1.0, _ASSUMED
    return _certificate(matrix, is_bad, default_eps if eps is None else eps, assumptions)


def _certificate(H: sp.csr_array, bad: Mask, eps: float, assumed: tuple[str, ...]) -> Certificate:
    dense, (rows, columns) = H.toarray(), H.shape
    if not columns or np.linalg.matrix_rank(dense) < columns:
        reason = "H is rank-deficient, or exact readings leave nothing to estimate."
        return Certificate(0.0, 0.0, 0.0, eps, np.inf, reason, assumed)
    basis, singular_values, _ = np.linalg.svd(dense, full_matrices=False)
    # ‖w‖₂² ≤ ‖w‖∞·‖w‖₁, and no entry of w exceeds √leverage·‖w‖₂.
    alpha = min(1.0, float(1 / np.sqrt(rows * np.max(np.sum(basis**2, axis=1)))))
    if bad.all() or np.linalg.matrix_rank(dense[~bad]) < columns:
        c, reason = 0.0, "The other readings do not determine the state."
    else:
        c, method = certified_balance(H, bad)
        reason = f"C > 1 for the {bad.sum()} bad readings ({method})."
        if c <= 1:
            reason = (
                f"No proof was found that the other readings outweigh the {bad.sum()} bad ones. "
                "The estimate may still be right."
            )
    sigma_min = float(singular_values[-1])
    bound = float(error_bound(sigma_min, alpha, c, eps))
    return Certificate(sigma_min, alpha, c, float(eps), bound, reason, assumed)


def _refuse_if_large(shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and (shape[0] > MOST_READINGS or shape[1] > MOST_STATES):
        raise OptionError(
            f"{shape[0]} readings and {shape[1]} states are too large to certify: the limits are "
            f"{MOST_READINGS} and {MOST_STATES}. Certify a part of the grid."
        )


def _as_mask(bad: Iterable[Any], index: pd.Index) -> Mask:
    if isinstance(bad, str) or not isinstance(bad, Iterable):
        raise OptionError(f"bad must be a list of rows or a boolean mask, not {bad!r}.")
    if isinstance(bad, pd.Series) and bad.dtype == bool and bad.index.isin(index).all():
        bad = bad.index[bad]
    given = pd.Index(list(bad))
    if given.dtype == bool:
        if len(given) != len(index):
            raise OptionError(f"As a mask, bad needs {len(index)} entries, not {len(given)}.")
        return given.to_numpy()
    if len(unknown := given[~given.isin(index)]):
        raise OptionError(f"bad names row {listing(unknown)}, which does not exist.")
    return index.isin(given)
