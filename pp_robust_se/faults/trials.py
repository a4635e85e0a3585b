"""Which nominees get a nonlinear refit with their fault mended, and in which order."""

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from .explanation import Explanation
from .fault import Nominee, Trial
from .interactions import Interactions, best_apart
from .joint_trial import try_together
from .screen import Screen


def run_trials(
    current: Explanation,
    screen: Screen,
    nominees: list[Nominee],
    around: Interactions,
    tried: dict[tuple, Trial],
) -> dict[int, Trial]:
    """By nominee. `tried` keeps the refits, which stand for as long as their forecasts do."""
    trials = {}
    for k, nominee in enumerate(nominees):
        old = tried.get(nominee.fault.identity)
        leeway = SETTINGS.least_interaction + 0.05 * abs(around.savings[k])
        if old and not abs(old.forecast - around.savings[k]) <= leeway:
            old = None
        if trial := _without_refit(screen, nominee, around, k) or old:
            trials[k] = trial

    gains = around.savings - np.array([nominee.fault.price for nominee in nominees])
    is_model = np.array([nominee.fault.is_of_model for nominee in nominees])
    # A near miss matters only if it would change more than the name of one flag.
    matters = (
        is_model | (around.savings > screen.flag_worth) | (gains > -SETTINGS.device_margin / 2)
    )
    # A trial that then lowers the noise saves on a scale that no forecast can match.
    passes_for_noise = screen.fit.noise_scale > 1 and not screen.fit.problem.is_thin
    for _ in range(SETTINGS.trial_rounds):
        for k, trial in trials.items():
            most = trial.forecast if passes_for_noise else np.inf
            gains[k] = min(trial.saving, most) - trial.fault.price
        is_due = _may_win(gains, around, is_model, matters)
        is_due[list(trials)] = False
        if not is_due.any():
            break
        batch = best_apart(is_due, gains, around.disturbing)
        for k, trial in zip(batch, try_together(current, nominees, around, batch), strict=True):
            trials[k] = tried[trial.fault.identity] = trial
    return trials


def _may_win(gains: Floats, around: Interactions, is_model: Mask, matters: Mask) -> Mask:
    """Those that may come near their best competitor. The screen is roughest on the model."""
    own = gains.tolist()
    best = np.array([max([0.0, *(own[k] for k in rivals)]) for rivals in around.competing])
    share = np.where(is_model, SETTINGS.forecast_slack, 1 - SETTINGS.forecast_slack)
    return (gains > share * best - SETTINGS.ambiguous_within) & (matters | (best > 0))


def _without_refit(screen: Screen, nominee: Nominee, around: Interactions, k: int) -> Trial | None:
    """The trial of a nominee that leaves the state where it is; None for any other."""
    fault, fit, forecast = nominee.fault, screen.fit, float(around.savings[k])
    cleared = around.explained[k]
    if fault.only_excuses:
        if not {*cleared.tolist()} <= {*fault.rows.tolist()}:
            return None
        kept = (fit.normalised[fault.rows] / fit.noise_scale) ** 2
        costs = np.where(screen.flagged[fault.rows], screen.prices[fault.rows], kept)
        saving = float(np.sum(costs - 1)) - fault.misfit(fit)
        if nominee.is_linear or saving > forecast - SETTINGS.ambiguous_within:
            return Trial(fault, saving, cleared[:0], cleared[:0], forecast)
    # Flags that a branch explains only in part may rest on a voltage that is poorly known.
    is_partial = fault.is_of_model and nominee.saving > forecast + screen.flag_worth
    is_exact = nominee.is_linear and not is_partial
    return Trial(fault, forecast, cleared[:0], cleared, forecast) if is_exact else None
