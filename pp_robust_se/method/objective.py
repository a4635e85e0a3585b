"""The objective of a whole explanation, which ranks the results of different starts and models.

Within one search only its changes are needed, and `search.moves` has those. In full it is

objective = Σ r² + the cost of each mode + log det of what the modes and the noise leave free
          + the cost of each hypothesis that remodels, and of each thing that was learnt
          + the implausibility of the state
"""

import logging

import numpy as np

from ..bad_data.plausibility import implausibility
from ..findings import Status
from .explanation import Explanation, remembered
from .loop import Settled
from .status import status_of

logger = logging.getLogger("pp_robust_se")


@remembered
def objective(explanation: Explanation) -> float:
    """Return the objective, which is infinite for an explanation that is no estimate."""
    if status_of(explanation)[0] is not Status.SUCCESS:
        return np.inf
    (fit, sites, *_), snapshot = explanation.settled, explanation.snapshot
    cost = fit.catalogue.context.cost

    costs = sites.cost[fit.modes].sum()
    costs += fit.rates.overpaid.sum()
    costs += sum(each.penalty for each in explanation.hypotheses if each.remodels)
    costs += cost * len({*snapshot.noise} - {1.0})
    costs += cost * np.count_nonzero(snapshot.live_on_dead(explanation.threshold))
    of_state = implausibility(explanation.model, snapshot.prior, explanation.fit)
    squares = fit.gain.weights @ fit.residual**2
    return float(
        squares + costs + _freedom(explanation.settled) + of_state - exactness(explanation)
    )


def trace(step: str, explanation: Explanation) -> None:
    """Log the end of one search, if `debug_mode` asks for that."""
    if explanation.options.debug_mode:
        rejected, value = explanation.fit.rejections, objective(explanation)
        logger.info("Objective %10.2f with %4d rejected: %s", value, rejected, step)


def _freedom(settled: Settled) -> float:
    """Return what free values and looser rows cost, since they would fit any readings better.

    The restricted likelihood charges Σ log σ² + log det G. This is its rise from the sound model at
    the declared standard deviations, so that models with different states can be compared.
    """
    fit, as_read = settled.fit, settled.fit.snapshot.as_read
    declared, rows = as_read.problem, len(as_read.problem.std)
    sound = declared.gain(declared.linearise(fit.x), declared.active * as_read.model.loosening**2)
    loosening = fit.problem.std[:rows] / declared.std * as_read.model.loosening

    # A watched flow is vague while its site is sound, and that costs nothing.
    watched = fit.catalogue.watched_columns
    vague = fit.catalogue.sites.priors(fit.catalogue.sites.sound)[1][watched]
    of_watched = np.log(fit.problem.std[rows:][: len(watched)] ** 2 / (1 + vague)).sum()
    of_rows = 2 * np.log(loosening[declared.active]).sum()
    return float(of_rows + of_watched + fit.gain.log_determinant - sound.log_determinant)


def exactness(explanation: Explanation) -> float:
    """Return what the likelihood gains if the noise is under a tenth of std_dev, as that of a power
    flow's results is. Without it, a model that nearly fits those would tie with the right one."""
    fit, snapshot = explanation.fit, explanation.snapshot
    on_dead = snapshot.values[np.isfinite(snapshot.model.dead_std)]
    zeros = np.append(on_dead, fit.problem.values[fit.rejected]) == 0  # which are foretold too
    freedom = max(snapshot.redundancy - fit.rejections + int(zeros.sum()), 1)
    return -freedom * float(np.log(np.clip(100 * fit.squares / freedom, 1e-6, 1.0)))
