"""The real noise of each measurement type, beside the declared one."""

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats
from ..model.quantities import Kind
from ..solver.residuals import Fit
from .snapshot import Snapshot

MEDIAN_OF_NORMAL = float(ndtri(0.75))
LEAST_REDUNDANCY = 10  # with less, a few bad readings look like noise
LEAST_SCALE = 1.25  # less would change few rejections
_ACCURACY = 0.1  # relative; a smaller change of a scale is not worth a new fit


def learnt_noise(snapshot: Snapshot, fit: Fit) -> Floats:
    """Return the factor on each type's std_dev that the median normalised residual shows.

    It is 1 unless it is larger beyond doubt. Types that do not clearly differ share their factor.
    """
    rows = snapshot.readings & ~(fit.rejected | fit.critical)
    kind, sizes = snapshot.model.function.kind[rows], (fit.normalised * snapshot.noise_by_row)[rows]
    is_large = sizes > LEAST_SCALE * MEDIAN_OF_NORMAL
    if not (np.bincount(kind, is_large - 0.5) > 0).any():  # a count is quicker than a median
        return np.ones(len(Kind))
    freedom = np.bincount(kind, fit.variance[rows], len(Kind))

    def scale_of(types: np.ndarray, usual: float = 1.0) -> float:
        median = np.median(sizes[types[kind]]) if freedom[types].any() else 0.0
        return _beyond_doubt(max(median / MEDIAN_OF_NORMAL, 1.0), freedom[types].sum(), usual)

    common = scale_of(freedom > 0)
    scales = np.array([scale_of(one, common) for one in np.eye(len(Kind), dtype=bool)])
    scales[scales == common] = scale_of(scales == common)
    scales[scales < LEAST_SCALE] = 1.0
    return snapshot.noise if np.allclose(scales, snapshot.noise, _ACCURACY) else scales


def rough_noise(residuals: Floats, redundancy: int) -> Floats:
    """Return one factor for all types, from the programme's residuals.

    An ℓ1 fit passes through as many readings as it has states, so only the largest ones count.
    """
    smaller = len(residuals) - min(redundancy, len(residuals))
    sizes = np.partition(np.abs(residuals), smaller - 1)[smaller:] if smaller else np.abs(residuals)
    scale = max(np.median(sizes) / MEDIAN_OF_NORMAL, 1.0) if len(sizes) else 1.0
    return np.full(len(Kind), _beyond_doubt(scale, redundancy, 1.0))


def _beyond_doubt(scale: float, freedom: float, usual: float) -> float:
    """Return `scale` if it differs from the `usual` one by four standard errors of a median."""
    if freedom < LEAST_REDUNDANCY:
        return usual
    least = max(LEAST_SCALE, 1 + 4.5 / np.sqrt(freedom))
    return float(scale) if max(scale / usual, usual / scale) > least else usual
