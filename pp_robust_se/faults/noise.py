"""The threshold for a bad reading, and the real noise beside the declared one."""

import numpy as np
from scipy.special import ndtri

from ..arrays import Floats, median
from ..settings import SETTINGS

MEDIAN_OF_NORMAL = float(ndtri(0.75))


def automatic_threshold(readings: int) -> float:
    return float(-ndtri(SETTINGS.false_alarm / 2 / max(readings, 1)))


def noise_scale(normalised: Floats, redundancy: int) -> float:
    """The noise as a multiple of std_dev, or 1 unless it is larger beyond doubt."""
    if redundancy < SETTINGS.least_redundancy or not len(normalised):
        return 1.0
    scale = median(np.abs(normalised)) / MEDIAN_OF_NORMAL
    return scale if scale > max(SETTINGS.least_noise_scale, 1 + 4.5 / np.sqrt(redundancy)) else 1.0


def rough_noise_scale(residuals: Floats, redundancy: int) -> float:
    """The same from the programme's residuals. An ℓ1 fit passes through m readings, so only the
    n − m largest count."""
    return noise_scale(np.sort(np.abs(residuals))[len(residuals) - redundancy :], redundancy)
