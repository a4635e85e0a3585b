"""Nonlinear refits with nominees mended. Many that lie apart share one refit."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ..arrays import Floats, Ints, Mask
from ..settings import SETTINGS
from .explanation import Explanation
from .fault import Fault, Nominee
from .identification import refit_briefly
from .interactions import Interactions, best_apart, effects_of
from .parameters import fit_parameters
from .screen import Screen


class Trial(NamedTuple):
    fault: Fault  # with its parameters fitted
    saving: float  # before its price
    flagged: Ints  # the rows that it flags anew
    cleared: Ints  # the rows that it takes back
    forecast: float  # the screen's saving, which shows when the trial is out of date

    def applied_to(self, rejected: Mask, undo: bool = False) -> None:
        rejected[self.flagged], rejected[self.cleared] = not undo, undo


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
        for k, trial in zip(
            batch, _try_together(current, screen, nominees, around, batch), strict=True
        ):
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


def _try_together(
    current: Explanation,
    screen: Screen,
    nominees: list[Nominee],
    around: Interactions,
    batch: list[int],
) -> list[Trial]:
    """Each is credited with the change in cost at the nodes that lie nearest to it."""
    before, first = current.evidence, len(current.snapshot.faults)
    faults = [nominees[k].fault for k in batch]
    snapshot = current.snapshot.with_faults([*current.snapshot.faults, *faults])
    rejected = before.rejected.copy()
    rejected[np.concatenate([around.explained[k] for k in batch])] = False
    for k, fault in zip(batch, faults, strict=True):
        rejected[nominees[k].rows] &= not fault.is_of_model  # the branch's own rows fix its size
        rejected[fault.rows] = fault.only_excuses

    x, scale = start_with(screen, [nominees[k] for k in batch]), before.noise_scale
    terminal = snapshot.model.function.terminal
    owner, distance = _nearest(current, around, batch)
    # One fault can pass for noise on a small grid. With several, its share could not be told.
    learns_noise = len(batch) == 1 and scale > 1
    snapshot, start = fit_parameters(snapshot, first, x, rejected, scale, screen.flag_worth)
    fit = refit_briefly(snapshot, start, rejected, current, distance[terminal], learns_noise)
    if any(fault.is_of_model for fault in faults) and (fit.rejected != rejected).any():
        rejected, scale = fit.rejected, fit.noise_scale  # under other flags, its size may differ
        resized, start = fit_parameters(snapshot, first, fit, rejected, scale, screen.flag_worth)
        if resized is not snapshot:
            snapshot = resized
            fit = refit_briefly(
                snapshot, start, rejected, current, distance[terminal], learns_noise
            )
    rejected, scale = fit.rejected, fit.noise_scale

    after = Explanation(snapshot, fit, current.threshold)
    change = current.own_costs - after.costs(current.flag_worth)
    lost = fit.gain.lost[0::2] | fit.gain.lost[1::2]
    change[lost[: len(change)]] = -np.inf
    savings = np.bincount(owner + 1, change, len(batch) + 1)[1:]
    if learns_noise:
        savings[0] = change.sum() + 2 * snapshot.redundancy * np.log(before.noise_scale / scale)
    flagged = np.flatnonzero(rejected & ~before.rejected)
    cleared = np.flatnonzero(before.rejected & ~rejected)
    return [
        Trial(
            fault,
            savings[k] - fault.misfit(after.evidence),
            flagged[owner[terminal[flagged]] == k],
            cleared[owner[terminal[cleared]] == k],
            around.savings[batch[k]],
        )
        for k, fault in enumerate(snapshot.faults[first:])
    ]


def start_with(screen: Screen, nominees: list[Nominee]) -> Floats:
    """The linear forecast of the state, with these nominees mended, as far as a tangent holds."""
    fit, effects = screen.fit, effects_of(nominees, len(screen.unit))
    effect = np.bincount(effects.indices, effects.data, len(screen.unit))
    step = screen.gain.fit(fit.residual - fit.noise_scale * effect)
    return screen.x + screen.model.function.longest_step(screen.x, step) * step


def _nearest(current: Explanation, around: Interactions, batch: list[int]) -> tuple[Ints, Floats]:
    """For each node, the nearest of the batch (−1 if none), and the branches in between."""
    function = current.snapshot.as_read.model.function
    owner = np.full(function.network.size + 1, -1)
    for number, k in enumerate(batch):
        owner[[*around.nodes[k]]] = number
    distance, _, source = dijkstra(
        function.network.adjacency,
        indices=np.flatnonzero(owner >= 0),
        return_predecessors=True,
        unweighted=True,
        min_only=True,
    )
    return owner[np.maximum(source, -1)], distance
