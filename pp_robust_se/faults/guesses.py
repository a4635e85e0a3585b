"""Pseudo-measurements fill the gaps between meters, but have no say in which meters are bad."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..model.accuracy import flow_std_at_nodes, working_std
from ..model.metered_network import MeteredNetwork, Role
from ..model.rows import Kind
from ..settings import SETTINGS
from ..solver.problem import Problem
from ..solver.residuals import Fit
from .causes import GROSS, causes


def with_vague_guesses(model: MeteredNetwork, problem: Problem, guesses: Mask) -> Problem:
    if not guesses.any():
        return problem
    declared = np.where(guesses, SETTINGS.guess_std_factor, 1.0) * model.meters.std
    is_prior = np.isin(model.meters.role, (Role.IMPEDANCE, Role.SOURCE))
    usual = flow_std_at_nodes(model.function, np.where(is_prior, np.nan, declared))
    std = working_std(model.function, declared, usual)
    return replace(problem, std=np.where(is_prior, problem.std, std))


def unmarked_guesses(model: MeteredNetwork, fit: Fit, threshold: float) -> Mask:
    """Coarse readings of bus or element power whose common error may be all that a flag shows.

    Forecasts err together. If n of them are each one std_dev low, their sum is √n std_dev short of
    the meter that feeds them, and a test that takes them as independent blames a single row.
    """
    problem = fit.problem
    size = np.abs(problem.values) / problem.std
    coarse = problem.noisy & ~model.meters.is_guess & (model.meters.load_sign != 0)
    coarse &= model.function.reads[Kind.P] | model.function.reads[Kind.Q]
    # A meter under light load is coarse too, but others of its class are not.
    rows = np.flatnonzero(coarse)
    is_fine, alike = SETTINGS.coarse_reading * size[rows] > 1, model.std_classes[rows]
    coarse[rows] = (
        ~is_fine & (np.bincount(alike, is_fine) < SETTINGS.fine_share * np.bincount(alike))[alike]
    )
    if coarse.sum() < SETTINGS.least_guesses:
        return np.zeros(len(coarse), bool)

    def shared_variance(fit: Fit, error: Floats | float) -> Floats:
        """What each residual gains from one error common to all P, and one to all Q."""
        common = coarse * model.meters.load_sign * error
        p, q = (fit.gain.unexplained(common * model.function.reads[k]) for k in (Kind.P, Kind.Q))
        return p**2 + q**2

    def in_a_long_sum(fit: Fit) -> Mask:
        return ~fit.critical & (shared_variance(fit, 1.0) > SETTINGS.least_guesses * fit.variance)

    doubtful = fit.rejected & in_a_long_sum(fit)
    if doubtful.any():
        variance = fit.variance + shared_variance(
            fit, np.maximum(SETTINGS.shared_guess_error * size, 1.0)
        )
        doubtful &= fit.residual**2 < threshold**2 * variance
        doubtful &= coarse | (causes(model, fit) == GROSS)  # a usual fault speaks for itself
    if not doubtful.any():
        return doubtful
    gain = problem.gain(fit.iterate.point, np.where(doubtful, 1.0, fit.gain.weights))
    return coarse & in_a_long_sum(replace(fit, gain=gain, rejected=fit.rejected & ~doubtful))
