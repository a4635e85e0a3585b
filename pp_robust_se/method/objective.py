"""The one number that ranks all explanations of a snapshot: −2 log of their posterior odds.

objective = Σ r² of the kept readings
          + threshold² for each rejected one
          + the penalty of each hypothesis
          + the implausibility of the state
          + the freedom that looser standard deviations give
          − a rebate, as errors of one kind come in batches
          − a bonus for a fit that is as good as exact
"""

import logging
from collections import Counter
from collections.abc import Iterable

import numpy as np
from scipy.special import gammaln

from ..arrays import Floats, Ints
from ..bad_data.causes import CAUSES, FAR_FEEDER, FAR_FORECAST, GROSS
from ..bad_data.plausibility import implausible_powers, row_terms
from ..bad_data.statistics import automatic_threshold
from ..findings import Status
from ..hypotheses.hypothesis import Hypothesis
from ..priors import PRIORS
from .explanation import Explanation, remembered
from .status import status_of

logger = logging.getLogger("pp_robust_se")


@remembered
def objective(explanation: Explanation) -> float:
    """Return the objective, which is infinite for an explanation that is no estimate."""
    if not explanation.is_trial and status_of(explanation)[0] is not Status.SUCCESS:
        return np.inf
    snapshot, fit, hypotheses = explanation.snapshot, explanation.fit, explanation.hypotheses
    rejection = min(explanation.threshold**2, 1e12)
    of_readings = terms_by_node(explanation, rejection - _discounts(rejection)).sum()
    of_readings += rejection * np.count_nonzero(snapshot.live_on_dead(explanation.threshold))
    penalties = sum(each.penalty + each.misfit(snapshot, fit) for each in hypotheses)
    penalties += rejection * len({*snapshot.noise} - {1.0})
    rebate = _rebate(np.bincount(_rejections(explanation)[1]), PRIORS.usual_rejections)
    rebate += _rebate(np.array([*batches(hypotheses).values()]), 1)
    return float(of_readings + penalties + _freedom(explanation) - rebate - _exactness(explanation))


def terms_by_node(explanation: Explanation, penalties: Floats) -> Floats:
    """Return the terms that belong to each node, with these penalties of a rejection by its cause.

    A trial that tests several hypotheses at once credits each with the terms around it.
    """
    function = explanation.model.function
    rows, causes = _rejections(explanation)
    rejections = np.bincount(function.terminal[rows], penalties[causes], function.network.size)
    return _fit_and_plausibility(explanation) + rejections


def marginal_penalties(explanation: Explanation) -> Floats:
    """Return what one rejection more or less does to the objective, for each cause."""
    rejection = min(explanation.threshold**2, 1e12)
    counts = np.bincount(_rejections(explanation)[1], minlength=len(CAUSES))
    rebates = 2 * np.log(np.maximum(counts / PRIORS.usual_rejections, 1.0))
    return np.maximum(rejection - _discounts(rejection) - rebates, rejection / 4)


def base_penalty(explanation: Explanation) -> float:
    """Return what a hypothesis costs before its surcharge. A low threshold does not lower that."""
    automatic = automatic_threshold(int(explanation.snapshot.readings.sum()))
    return max(explanation.threshold**2, automatic**2, PRIORS.least_penalty)


def batches(hypotheses: Iterable[Hypothesis]) -> Counter[type]:
    """Return how many errors of each kind these hypotheses stand for."""
    return Counter(type(each) for each in hypotheses for _ in range(each.count))


def trace(step: str, explanation: Explanation) -> None:
    """Log one step of the search, if `debug_mode` asks for that."""
    if explanation.options.debug_mode:
        rejected, value = explanation.fit.rejections, objective(explanation)
        logger.info("Objective %10.2f with %4d rejected: %s", value, rejected, step)


@remembered
def _fit_and_plausibility(explanation: Explanation) -> Floats:
    fit, model, prior = explanation.fit, explanation.model, explanation.snapshot.prior
    by_row = np.zeros(len(fit.rejected))
    row_terms(prior, fit.residual, fit.gain.row_variances, fit.side, by_row)
    by_node = np.bincount(model.function.terminal, by_row, model.function.network.size)
    return np.fmin(by_node + implausible_powers(model, prior, fit.iterate.x), 1e12)


@remembered
def _rejections(explanation: Explanation) -> tuple[Ints, Ints]:
    """Return the rejected rows that no hypothesis has paid for, and their causes."""
    fit, prior = explanation.fit, explanation.snapshot.prior
    rows = np.flatnonzero(fit.rejected & ~prior.excused)
    return rows, prior.causes(rows, fit.residual, fit.gain.row_variances)


def _discounts(rejection: float) -> Floats:
    discounts = np.full(len(CAUSES), min(PRIORS.usual_cause_discount, rejection / 2))
    shares = np.array([1.0, PRIORS.far_forecast, PRIORS.far_feeder])
    discounts[[GROSS, FAR_FORECAST, FAR_FEEDER]] = rejection * (1 - shares)
    return discounts


def _rebate(counts: Ints, usual: int) -> float:
    """Return Σ 2·log(k/usual) over the k-th error of each kind, from the `usual` number on."""
    counts = np.maximum(counts, usual)
    return 2 * float(
        np.sum(gammaln(counts + 1) - gammaln(usual + 1) - (counts - usual) * np.log(usual))
    )


def _freedom(explanation: Explanation) -> float:
    """Return the Occam factor of more noise, of a tolerance, and of readings that are not exact.

    Looser rows fit any values better. The restricted likelihood charges Σ log σ² + log det G for
    that, and this is its rise from the declared standard deviations.
    """
    fit, snapshot = explanation.fit, explanation.snapshot
    squares = (snapshot.model.loosening * snapshot.noise_by_row) ** 2
    if (squares == 1).all():
        return 0.0
    declared = fit.problem.gain(fit.iterate.point, fit.gain.weights * squares)
    spread = np.log(squares[fit.problem.active]).sum()
    return float(spread + fit.gain.log_determinant - declared.log_determinant)


def _exactness(explanation: Explanation) -> float:
    """Return what the likelihood gains if the noise is under a tenth of std_dev, as that of a power
    flow's results is. Without it, a model that nearly fits those would tie with the right one."""
    fit, snapshot = explanation.fit, explanation.snapshot
    on_dead = snapshot.values[np.isfinite(snapshot.model.dead_std)]
    freedom = max(snapshot.redundancy - fit.rejections + int(np.sum(on_dead == 0)), 1)
    return -freedom * float(np.log(np.clip(100 * fit.squares / freedom, 1e-6, 1.0)))
