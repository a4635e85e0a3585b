"""The real noise of each measurement type, beside the declared one."""

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, Mask
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.residuals import CRITICAL_VARIANCE
from .snapshot import Snapshot

MEDIAN_OF_NORMAL = float(ndtri(0.75))
LEAST_REDUNDANCY = 10  # with less, a few bad readings look like noise
LEAST_SCALE = 1.25  # less would change few rejections
_LEAST_FREEDOM = 3  # well-checked readings, from which a scale is learnt
_WIDEST_NOISE = 3.5  # times the scale that the median gives; more is a gross error
_DEARER = 2.0  # the least cost of a rejection, over what a larger noise costs each reading
_ACCURACY = 0.1  # relative; a smaller change of a scale is not worth a new fit


def learnt_noise(
    snapshot: Snapshot, normalised: Floats, redundancy: Floats, is_kept: Mask, threshold: float
) -> Floats:
    """Return the factor on each type's std_dev, from the rows' normalised residuals.

    The `redundancy` of a row is the share of its noise that shows. A factor must lower the
    objective by more than one rejection costs. Types that do not differ by that much share theirs.
    """
    rows = snapshot.readings & ~snapshot.prior.impossible & (redundancy > CRITICAL_VARIANCE)
    kind, sizes = snapshot.model.function.kind[rows], (normalised * snapshot.noise_by_row)[rows]
    is_large = sizes > LEAST_SCALE * MEDIAN_OF_NORMAL
    if not (np.bincount(kind, is_large - 0.45) > 0).any():  # a count is quicker than a median
        return np.ones(len(Kind))
    is_kept, freedom = is_kept[rows], redundancy[rows]
    rejection = max(min(threshold**2, 1e12), PRIORS.least_cost)
    # Where readings barely check each other, a few gross errors smear over all of them.
    checked = np.bincount(kind, is_kept * freedom * freedom * freedom, len(Kind))

    def scale_of(types: Mask, usual: float = 1.0) -> float:
        if checked @ types < _LEAST_FREEDOM:
            return usual
        size, weight = sizes[types[kind]], freedom[types[kind]]
        scale = max(np.median(size) / MEDIAN_OF_NORMAL, 1.0)
        usable = weight * (size < _WIDEST_NOISE * scale)
        scale = np.sqrt(usable @ size**2 / usable.sum())
        if (scale := scale if scale > LEAST_SCALE else 1.0) == usual:
            return usual
        # A rejection must cost more than the larger noise does, or a std_dev that is thousands of
        # times too small would get all readings rejected.
        dearest = max(rejection, _DEARER * 2 * np.log(scale / usual))
        now, then = (np.minimum((size / s) ** 2, dearest) + 2 * np.log(s) for s in (usual, scale))
        return float(scale) if weight @ (now - then) > rejection else usual

    common = scale_of(np.ones(len(Kind), bool))
    scales = np.array([scale_of(one, common) for one in np.eye(len(Kind), dtype=bool)])
    if (scales != common).any():
        scales[scales == common] = scale_of(scales == common)
    return snapshot.noise if np.allclose(scales, snapshot.noise, _ACCURACY) else scales


def rough_noise(residuals: Floats, redundancy: int) -> Floats:
    """Return one factor for all types, from the programme's residuals.

    An ℓ1 fit passes through as many readings as it has states, so only the largest ones count.
    The factor is 1 unless it is larger by four standard errors of their median.
    """
    smaller = len(residuals) - min(redundancy, len(residuals))
    sizes = np.partition(np.abs(residuals), smaller - 1)[smaller:] if smaller else np.abs(residuals)
    scale = max(np.median(sizes) / MEDIAN_OF_NORMAL, 1.0) if len(sizes) else 1.0
    is_clear = redundancy >= LEAST_REDUNDANCY and scale > max(
        LEAST_SCALE, 1 + 4.5 / redundancy**0.5
    )
    return np.full(len(Kind), scale if is_clear else 1.0)
