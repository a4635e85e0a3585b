"""Each meter's real variance over its declared one, by Fisher scoring on the squared residuals.

A noisy meter also widens its neighbours' residuals: E[rᵢ²] = Σⱼ Pᵢⱼ²·varianceⱼ. So the logs of the
variances are chosen like any other error.
"""

import numpy as np
from scipy.special import chdtr

from ..arrays import Floats, Ints
from ..bad_data.noise import LEAST_REDUNDANCY, LEAST_SCALE
from ..bad_data.statistics import automatic_threshold
from ..hypotheses.tolerance import ACCURACY
from ..priors import PRIORS
from .equations import Equations
from .evidence import CALIBRATION_MARGIN, WIDTH_ALLOWANCE, UnknownPriors
from .regions import LARGEST_WHOLE, Region
from .sites import searched

_CHECKED_NOISE = 0.05  # share of a meter's noise in its residual, to tell it from others
_LEAST_NOISE = 0.2  # of std_dev, which also stands for errors that are no noise
_LEAST_CHECKED = 0.2  # the share of a meter's noise that must show in its residual


class RealNoise:
    def __init__(self, meters: int) -> None:
        self.level = 1.0  # that all meters share
        self.ratios, self.information = np.ones(meters), np.zeros(meters)
        self.rivals: dict[int, Ints] = {}
        self._working = self.ratios.copy()

    def start_round(self, equations: Equations) -> None:
        sums, self._working = equations.sums, self.ratios.copy()
        is_checked = sums.variances > _LEAST_CHECKED * np.maximum(sums.kept, 1)
        if sums.variances[is_checked].sum() < LEAST_REDUNDANCY**2:
            return
        found = (self._working * sums.squares)[is_checked] / sums.variances[is_checked]
        level = max(float(np.median(found)), _LEAST_NOISE**2)
        doubt = 4.5 / np.sqrt(sums.variances[is_checked].sum())
        is_real = abs(np.log(level)) / 2 > max(np.log(LEAST_SCALE), doubt)
        self.level = level if is_real else 1.0

    def fit(self, region: Region, squared_products: Floats, equations: Equations) -> None:
        is_meter, sums = region.subjects < len(self.ratios), equations.sums
        rows, is_core = region.subjects[is_meter], region.is_core[is_meter]
        present = np.log(self._working[rows] / self.level)
        normal = squared_products / 2
        b = equations.weight * (sums.squares - sums.variances)[rows] / 2
        penalty = automatic_threshold(len(self.ratios)) ** 2 - WIDTH_ALLOWANCE
        ones = np.ones(len(rows))
        # A meter that does not stand out may be a rival, but only just.
        penalties = penalty + CALIBRATION_MARGIN / 2 * ~self._stands_out(rows, equations)
        priors = UnknownPriors(ones, np.inf * ones, penalties, rows)
        posterior, near = searched(normal, b + normal @ present, np.zeros(len(rows)), priors)
        is_noisy = (posterior.variances > 0) & (penalties == penalty)
        # The residuals' squares are linear in the variance itself, so the step is taken in that.
        ratios = self._working[rows] * np.maximum(1 + posterior.mean - present, _LEAST_NOISE)
        ratios = np.where(is_noisy, ratios.clip(_LEAST_NOISE**2), self.level)
        self.ratios[rows[is_core]] = ratios[is_core]
        self.information[rows[is_core]] = posterior.evidence[0][is_core]
        for k in np.flatnonzero(is_core).tolist():
            self.rivals.pop(rows[k], None)
            if len(near.get(k, ())):
                self.rivals[rows[k]] = rows[near[k]]

    @property
    def has_moved(self) -> bool:
        """Among thousands of meters, some close call always goes back and forth."""
        moved = np.abs(np.log(self.ratios / self._working)) > 2 * ACCURACY
        return bool(moved.mean() > 1 / LARGEST_WHOLE)

    def _stands_out(self, rows: Ints, equations: Equations) -> np.ndarray:
        """By the χ² test, as a sum of a few squares is far from normal."""
        sums = equations.sums
        ratio = (self._working * sums.squares)[rows] / self.level / (sums.variances[rows] + 1e-300)
        freedom = np.maximum(equations.weight * sums.kept[rows], 1)
        below = chdtr(freedom, freedom * ratio)
        is_rare = np.minimum(below, 1 - below) < PRIORS.false_alarm / 2 / len(self.ratios)
        is_large = np.abs(np.log(ratio + 1e-300)) > 2 * np.log(LEAST_SCALE)
        return is_rare & is_large & (sums.variances[rows] > _CHECKED_NOISE * sums.kept[rows])
