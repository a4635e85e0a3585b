"""Other starts for a fit that rests on ammeters.

An ammeter fits a flow in either direction, so the cost has a minimum for each choice of those. A
wrong choice shows as flags on good readings, or as an iteration that never settles.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask, draws
from ..findings import Status
from ..metering.uniqueness import is_unambiguous
from ..model.currents import is_lone
from ..options import Options
from ..settings import SETTINGS
from ..solver import least_squares
from .programme_and_flags import solve
from .solution import Solution


def restarted(solution: Solution, options: Options) -> Solution:
    """The cheapest of this solution and those that a few other starts lead to."""
    if not options.refines or not _is_in_doubt(solution):
        return solution
    best, ammeters = solution, _deciding_ammeters(solution)
    for k in range(SETTINGS.restarts if ammeters.any() else 0):
        # All but the first get noise, which moves the state most where it is vague.
        noise = SETTINGS.restart_noise * (k > 0) * draws(SETTINGS.restarts, len(ammeters))[k]
        start = _annealed(best, best.fit.gain.fit(noise), ammeters, options)
        other = solve(replace(solution.snapshot, start=start), options)
        gain = _cost(best) - _cost(other)
        if gain > SETTINGS.restart_gain:
            best = replace(other, rough_cost=solution.rough_cost)
        has_come_back = k > 0 and abs(gain) <= SETTINGS.restart_gain
        if has_come_back or not _is_in_doubt(best):
            break
    return best


def _is_in_doubt(solution: Solution) -> bool:
    if solution.status is Status.SUCCESS:
        return solution.explanation.is_suspicious
    return bool(np.isfinite(solution.x).all())


def _deciding_ammeters(solution: Solution) -> Mask:
    """Those without a phasor, unless the other meters prove the state."""
    model, fit = solution.model, solution.fit
    lone = model.function.reads_current & fit.problem.noisy
    if lone.any():
        lone &= is_lone(model, fit.problem.active)
        lone &= not is_unambiguous(model, replace(fit, rejected=np.zeros_like(lone)))
    return lone


def _annealed(solution: Solution, step: Floats, ammeters: Mask, options: Options) -> Floats:
    """While the ammeters are vague, the other readings can turn a flow round."""
    snapshot, problem = solution.snapshot, solution.snapshot.problem
    x = solution.x + problem.function.longest_step(solution.x, step) * step
    left_out = snapshot.readings & snapshot.prior.impossible
    limits = options.limits[0], min(options.limits[1], SETTINGS.annealing_steps)
    for factor in SETTINGS.annealing:
        vague = replace(problem, std=problem.std * np.where(ammeters, factor, 1.0))
        x = least_squares.fit(vague, x, left_out, *limits)[0].x
    return x


def _cost(solution: Solution) -> float:
    """With the guesses as declared, since they may be all that knows a direction."""
    return solution.fit.cost(solution.threshold) if solution.status is Status.SUCCESS else np.inf
