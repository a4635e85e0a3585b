"""The search for the cheapest set of faults, from the fit with flags alone.

Each pass screens every kind of fault, refits those that promise most, and adopts the ones that
lower the cost. Whatever comes within `ambiguous_within` of an adopted fault, or of the flags, is
kept as an alternative.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..settings import SETTINGS
from . import branches, devices, taps
from .chi2_test import fails_chi2_test
from .explanation import Explanation
from .fault import Fault, Nominee
from .identification import refit
from .interactions import Interactions, interactions, stacked
from .noise import automatic_threshold
from .parameters import fit_parameters
from .screen import Screen
from .trials import Trial, start_with, try_together, without_refit

Family = Callable[[Screen, float], Iterator[Nominee]]
METER_FAULTS: tuple[Family, ...] = (devices.nominate,)
MODEL_FAULTS: tuple[Family, ...] = (taps.nominate, branches.nominate)


@dataclass
class Choice:
    """Explanations of one thing, cheapest first. None stands for flags alone."""

    options: list[Trial | None]
    fallback: Trial | None = None  # the cheapest that leaves the model as it is


@dataclass
class Outcome:
    cheapest: Explanation
    choices: list[Choice] = field(default_factory=list)


def flag_price(explanation: Explanation) -> float:
    """What faults are priced against. A low threshold makes flags cheaper, but not faults."""
    automatic = automatic_threshold(int(explanation.snapshot.readings.sum()))
    return max(explanation.threshold**2, automatic**2, SETTINGS.least_flag_price)


def is_suspicious(explanation: Explanation) -> bool:
    fit = explanation.evidence
    if not np.isfinite(explanation.threshold):
        return False
    return bool(
        fit.rejected.any() or np.sum(fit.normalised > SETTINGS.remarkable) > 1
    ) or fails_chi2_test(fit.squares, explanation.snapshot.redundancy, SETTINGS.false_alarm)


def search(current: Explanation, families: Sequence[Family], limits: tuple[float, int]) -> Outcome:
    screen = Screen(current.snapshot, current.evidence, current.threshold**2)
    outcome, tried = Outcome(current), dict[tuple, Trial]()
    for _ in range(SETTINGS.search_passes):
        nominees = _nominees(screen, families, flag_price(current))
        if not nominees:
            break
        around = interactions(screen, nominees)
        trials = _run_trials(current, screen, nominees, around, tried)
        adopted, choices = _choose(current, trials, around)
        if adopted:
            faults = [*current.snapshot.faults, *(trials[k].fault for k in adopted)]
            rejected = current.fit.rejected.copy()
            for k in adopted:
                trials[k].applied_to(rejected)
            x = start_with(screen, around, np.array(adopted))
            mended = explain_with(current, faults, x, rejected, limits)
            for k in around.disturbing[adopted].indices:
                tried.pop(nominees[k].fault.identity, None)
        if not adopted or not _is_better(mended, current, len(adopted)):
            outcome.choices += [choice for choice in choices if choice.options[0] is None]
            break
        outcome.cheapest = current = mended
        screen = Screen(current.snapshot, current.evidence, current.threshold**2)
        outcome.choices += [choice for choice in choices if choice.options[0] is not None]

    # What seemed an alternative may have turned out to be a fault of its own.
    final = {fault.identity: fault for fault in current.snapshot.faults}
    for choice in outcome.choices:
        best, *others = choice.options
        choice.options = [best and best._replace(fault=final[best.fault.identity])]
        choice.options += [t for t in others if t is None or t.fault.identity not in final]
    return outcome


def _is_better(mended: Explanation, current: Explanation, count: int) -> bool:
    """Faults that were tried apart may spoil each other. Each trial also weighed the priors."""
    return (
        mended.fit.iterate.converged
        and mended.cost < current.cost + count * SETTINGS.ambiguous_within
    )


def explain_with(
    current: Explanation,
    faults: list[Fault],
    x: Floats,
    rejected: np.ndarray,
    limits: tuple[float, int],
) -> Explanation:
    """The full refit with just these faults, from this state and these flags."""
    snapshot = current.snapshot.with_faults(faults)
    pinned = snapshot.problem.pinned & snapshot.model.function.states.fixed
    x = np.where(pinned, snapshot.start, x)
    snapshot, x = fit_parameters(snapshot, 0, x, rejected, current.fit.noise_scale)
    return Explanation(
        snapshot, refit(snapshot, x, rejected, current, limits=limits), current.threshold
    )


def _nominees(screen: Screen, families: Sequence[Family], price: float) -> list[Nominee]:
    """Without those that would change what an adopted fault has changed."""
    snapshot = screen.snapshot
    rows, branch = np.zeros((2, max(len(screen.unit), len(snapshot.model.equipment.table))), bool)
    for fault in snapshot.faults:
        rows[fault.rows] |= fault.as_model_error(screen.x) is None
        branch[fault.branches] = True
    known = {fault.identity for fault in snapshot.faults}
    if not screen.fit.rejected.any() and not known:  # noise alone would pass for a cheap fault
        price += SETTINGS.ambiguous_within
    return [
        nominee
        for family in families
        for nominee in family(screen, price)
        if not (rows[nominee.fault.rows].any() or branch[nominee.fault.branches].any())
        if nominee.fault.identity not in known
    ]


def _run_trials(
    current: Explanation,
    screen: Screen,
    nominees: list[Nominee],
    around: Interactions,
    tried: dict[tuple, Trial],
) -> dict[int, Trial]:
    """Best first, for as long as a nominee may come near the best of its competitors."""
    trials = {
        k: trial
        for k, nominee in enumerate(nominees)
        if (trial := tried.get(nominee.fault.identity))
        if abs(trial.forecast - around.savings[k]) < 2 + 0.05 * abs(trial.forecast)
    }
    for k, nominee in enumerate(nominees):
        if trial := without_refit(screen, nominee, around, k):
            trials[k] = trial
    gains = around.savings - np.array([nominee.fault.price for nominee in nominees])
    is_model = np.array([len(nominee.fault.branches) > 0 for nominee in nominees])
    is_due = np.ones(len(nominees), bool)
    for _ in range(SETTINGS.trial_rounds):
        for k, trial in trials.items():
            gains[k], is_due[k] = trial.saving - trial.fault.price, False
        competing = around.competing
        best = np.zeros(len(gains))
        np.maximum.at(
            best,
            np.repeat(np.arange(len(gains)), np.diff(competing.indptr)),
            gains[competing.indices],
        )
        may_win = (
            gains
            > np.where(is_model, SETTINGS.forecast_slack, 1 - SETTINGS.forecast_slack) * best
            - SETTINGS.ambiguous_within
        )
        may_win &= (
            is_model
            | (around.savings > screen.flag_price)
            | (np.maximum(gains, best) > 0)
            | (gains > -SETTINGS.device_margin / 2)
        )
        batch = _apart(np.flatnonzero(is_due & may_win), gains, around.disturbing)
        if not len(batch):
            break
        for k, trial in zip(
            batch.tolist(), try_together(current, screen, nominees, around, batch), strict=True
        ):
            trials[k] = tried[trial.fault.identity] = trial
    return trials


def _choose(
    current: Explanation, trials: dict[int, Trial], around: Interactions
) -> tuple[list[int], list[Choice]]:
    """The trials to adopt; and a choice for each, and for each near miss that has none."""
    gains = np.full(len(around.savings), -np.inf)
    for k, trial in trials.items():
        gains[k] = trial.saving - trial.fault.price
    # Faults of the meters come in batches: each one found makes another of its kind likelier.
    is_meter = {k: t.fault.as_model_error(current.fit.iterate.x) is None for k, t in trials.items()}
    competing = around.competing + _overlap(trials, len(gains), len(current.fit.rejected))
    counts = Counter(type(fault) for fault in current.snapshot.faults)
    likely = _apart(np.flatnonzero(gains > -SETTINGS.device_margin), gains, competing)
    counts.update(type(trials[k].fault) for k in likely)
    for k, trial in trials.items():
        gains[k] += is_meter[k] * 2 * trial.fault.count * np.log(max(counts[type(trial.fault)], 1))

    leading = _apart(np.flatnonzero(gains > -SETTINGS.ambiguous_within), gains, competing)
    choices, fit = [], current.evidence
    for k in leading:
        others = np.union1d(competing.indices[competing.indptr[k] : competing.indptr[k + 1]], k)
        ranked = [(gains[j], trials[j]) for j in others if j in trials and gains[j] <= gains[k]]
        order = sorted(
            [*ranked, (0.0, None)], key=lambda item: (-item[0], item[1] is not trials[k])
        )
        near = [trial for gain, trial in order if gain > order[0][0] - SETTINGS.ambiguous_within]
        meters = [j for j in others if j in trials and is_meter[j] and gains[j] > 0]
        fallback = trials[max(meters, key=gains.__getitem__)] if meters else None
        hides = gains[k] > -SETTINGS.device_margin and trials[k].fault.hidden_errors(fit).any()
        if gains[k] > 0 or len(trials[k].cleared) or hides:  # else it would change nothing
            choices.append(Choice(near, fallback))
    return [k for k in leading.tolist() if gains[k] > 0], choices


def _overlap(trials: dict[int, Trial], nominees: int, rows: int) -> sp.csr_array:
    """Trials that clear the same flag."""
    cleared = [trials[k].cleared if k in trials else np.zeros(0, int) for k in range(nominees)]
    matrix = stacked(cleared, rows)
    return matrix @ matrix.T


def _apart(candidates: Ints, gains: Floats, conflicts: sp.csr_array) -> Ints:
    """The best candidates, none of which conflicts with a better one that was taken."""
    is_free, taken = np.ones(len(gains), bool), []
    for k in candidates[np.argsort(-gains[candidates], kind="stable")]:
        if is_free[k]:
            taken.append(k)
            is_free[conflicts.indices[conflicts.indptr[k] : conflicts.indptr[k + 1]]] = False
    return np.array(taken, np.int64)
