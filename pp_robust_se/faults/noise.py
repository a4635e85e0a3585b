"""The threshold for a bad reading, and the real noise beside the declared one."""

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, quantile
from ..settings import SETTINGS

MEDIAN_OF_NORMAL = float(ndtri(0.75))


def automatic_threshold(readings: int) -> float:
    return float(-ndtri(SETTINGS.false_alarm / 2 / max(readings, 1)))


def noise_scale(normalised: Floats, redundancy: int) -> float:
    """The noise as a multiple of std_dev, or 1 unless it is larger beyond doubt."""
    return _scale_at(np.abs(normalised), 0.5, redundancy)


def rough_noise_scale(residuals: Floats, redundancy: int) -> float:
    """The same from the programme's residuals. An ℓ1 fit passes through m readings, so only the
    n − m largest count."""
    count = len(residuals)
    share = 1 - (min(redundancy, count) - 1) / 2 / max(count - 1, 1)
    return _scale_at(np.abs(residuals), share, redundancy)


def _scale_at(sizes: Floats, share: float, redundancy: int) -> float:
    """From the size that this share of them stays below, taken as the median of the noise."""
    if redundancy < SETTINGS.least_redundancy:
        return 1.0
    least = max(SETTINGS.least_noise_scale, 1 + 4.5 / np.sqrt(redundancy))
    if np.count_nonzero(sizes <= least * MEDIAN_OF_NORMAL) >= share * len(sizes) + 2:
        return 1.0  # a count shows that sooner than the quantile
    scale = quantile(sizes, share) / MEDIAN_OF_NORMAL if len(sizes) else 1.0
    return scale if scale > least else 1.0
