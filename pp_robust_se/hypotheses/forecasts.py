"""Rows of net.measurement that are forecasts, though they are not marked as such."""

import numpy as np

from ..arrays import Floats, Mask
from ..bad_data.causes import GROSS, causes
from ..model.forecasts import with_common_errors
from ..model.metered_network import MeteredNetwork
from ..model.quantities import Kind
from ..solver.residuals import Fit
from .hypothesis import Hypothesis, Namer

_COARSE_READING = 0.08  # std_dev over value; no power meter is this poor under load
_FINE_SHARE = 0.25  # of readings with one std_dev; if so many are finer, all are meters
_SHARED_PSEUDO_ERROR = 0.5  # relative; forecasts err together
_LEAST_PSEUDO = 4  # in one sum; among fewer, the usual test is sound


class Unmarked(Hypothesis):
    """These readings are taken as if they were marked. The finding on forecasts tells of that."""

    kind, is_model_error, remodels = "pseudo_measurements", False, True

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        rows = np.isin(np.arange(len(model.std)), model.row_of[list(self.readings)])
        return with_common_errors(model, rows)

    def words(self, name: Namer) -> None:
        return None


def unmarked_pseudo(model: MeteredNetwork, fit: Fit, threshold: float) -> Mask:
    """Coarse readings of bus or element power whose common error may be all that a rejection shows.

    Forecasts err together. If n of them are each one std_dev low, their sum is √n std_dev short of
    the meter that feeds them, and a test that takes them as independent blames a single row.
    """
    problem = fit.problem
    size = np.abs(problem.values) / model.std
    coarse = problem.noisy & ~model.meters.is_pseudo & (model.meters.load_sign != 0)
    coarse &= model.function.reads[Kind.P] | model.function.reads[Kind.Q]
    # A meter under light load is coarse too, but others of its class are not.
    rows = np.flatnonzero(coarse)
    is_fine, alike = _COARSE_READING * size[rows] > 1, model.std_classes[rows]
    coarse[rows] = (
        ~is_fine & (np.bincount(alike, is_fine) < _FINE_SHARE * np.bincount(alike))[alike]
    )
    if coarse.sum() < _LEAST_PSEUDO:
        return np.zeros(len(coarse), bool)

    def shared_variance(fit: Fit, error: Floats | float) -> Floats:
        """What each residual gains from one error common to all P, and one to all Q."""
        common = coarse * model.meters.load_sign * error
        p, q = (fit.gain.unexplained(common * model.function.reads[k]) for k in (Kind.P, Kind.Q))
        return p**2 + q**2

    def in_a_long_sum(fit: Fit) -> Mask:
        return ~fit.critical & (shared_variance(fit, 1.0) > _LEAST_PSEUDO * fit.variance)

    doubtful = fit.rejected & in_a_long_sum(fit)
    if doubtful.any():
        variance = fit.variance + shared_variance(fit, np.maximum(_SHARED_PSEUDO_ERROR * size, 1.0))
        doubtful &= fit.residual**2 < threshold**2 * variance
        has_no_cause = (causes(model, fit) == GROSS) | ~model.is_reading
        doubtful &= coarse | has_no_cause  # a usual cause speaks for itself
    return coarse & doubtful.any()
