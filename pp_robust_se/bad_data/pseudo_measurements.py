"""Pseudo-measurements fill the gaps between meters, but have no say in which meters are bad."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..model.accuracy import flow_std_at_nodes, working_std
from ..model.metered_network import MeteredNetwork, Role
from ..model.quantities import Kind
from ..solver.residuals import Fit
from .causes import GROSS, causes

_PSEUDO_STD_FACTOR = 100.0  # while meters are tested, so that no pseudo outvotes one
_COARSE_READING = 0.08  # std_dev over value; no power meter is this poor under load
_FINE_SHARE = 0.25  # of readings with one std_dev; if so many are finer, all are meters
_SHARED_PSEUDO_ERROR = 0.5  # relative; forecasts err together
_LEAST_PSEUDO = 4  # in one sum; among fewer, the usual test is sound


def vagueness(model: MeteredNetwork, pseudo: Mask) -> Floats:
    """Return the factors on std_dev under which no pseudo-measurement outvotes a meter."""
    declared = np.where(pseudo, _PSEUDO_STD_FACTOR, 1.0) * model.meters.std
    is_prior = np.isin(model.meters.role, (Role.IMPEDANCE, Role.SOURCE))
    usual = flow_std_at_nodes(model.function, np.where(is_prior, np.nan, declared))
    std = working_std(model.function, declared, usual)
    return np.where(is_prior, 1.0, std / model.std)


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
        doubtful &= coarse | (causes(model, fit) == GROSS)  # a usual fault speaks for itself
    if not doubtful.any():
        return doubtful
    gain = problem.gain(fit.iterate.point, np.where(doubtful, 1.0, fit.gain.weights))
    return coarse & in_a_long_sum(replace(fit, gain=gain, rejected=fit.rejected & ~doubtful))
