"""Identify and refit: from the programme's residuals to the set of bad readings."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from ..solver import least_squares
from ..solver.problem import Iterate
from ..solver.residuals import Fit
from . import noise
from .causes import GROSS, causes
from .explanation import Explanation
from .flags import Flags
from .snapshot import Snapshot


def identify(
    snapshot: Snapshot, start: Iterate, balance: Floats, threshold: float, limits: tuple[float, int]
) -> Fit:
    """Flag what the programme rejected, then refit and search until no flag changes.

    `balance` is the share of its weight that the programme gave each row.
    """
    residual, testable = start.point.residual, snapshot.readings

    def flags_at(scale: float, learns_noise: bool) -> Flags:
        first_flags = testable & (np.abs(residual) * balance > threshold * scale)
        return Flags(snapshot, threshold, scale, first_flags, learns_noise)

    rough_scale = noise.rough_noise_scale(residual[testable], snapshot.redundancy)
    fit = _settle(snapshot, start, flags_at(rough_scale, True), *limits)
    if fit.noise_scale > 1:
        return _at_declared_noise(snapshot, start, fit, flags_at(1.0, False), limits)
    return fit


def _at_declared_noise(
    snapshot: Snapshot, start: Iterate, noisy: Fit, flags: Flags, limits: tuple[float, int]
) -> Fit:
    """On few meters, errors can smear into what looks like noise. Where the noise is real, the
    first flags alone cost more than the `noisy` fit, and would take very long to settle."""
    cost = noisy.cost(flags.threshold)
    if flags.rejected.sum() >= cost / flags.threshold**2:
        return noisy
    fit = _settle(snapshot, start, flags, *limits)
    return fit if fit.iterate.converged and fit.cost(flags.threshold) < cost else noisy


def best_of_both_weightings(
    snapshot: Snapshot, balanced: Fit, unbalanced: Callable[[], Fit], threshold: float
) -> Fit:
    """Two reversed or dead readings can agree, and balancing weakens the one that could tell. So
    where nearly all flags have such causes, the programme also runs without it."""

    def cost(fit: Fit) -> float:
        prior = snapshot.prior._replace(usual_discount=SETTINGS.usual_rebate * threshold**2)
        costs = Explanation(replace(snapshot, prior=prior), fit, threshold).costs(threshold**2)
        noise = 2 * snapshot.redundancy * np.log(fit.noise_scale)
        return costs.sum() + noise if fit.iterate.converged else np.inf

    least = max(SETTINGS.many_usual, SETTINGS.mostly_usual * balanced.flags)
    if balanced.flags < least or np.sum(causes(snapshot.model, balanced) > GROSS) < least:
        return balanced
    return min(balanced, unbalanced(), key=cost)


def refit(
    snapshot: Snapshot,
    x: Floats,
    rejected: Mask,
    before: Explanation,
    limits: tuple[float, int] | None,
) -> Fit:
    """The same from a state and flags, once the faults have changed since `before`. The flags far
    from any change have had their exchanges tried. Without limits, it is as rough as a trial."""
    flags = _flags_after(before, snapshot, rejected)
    flags.exchange_due &= _near_changes(snapshot, rejected, before)
    flags.alternatives = before.fit.alternatives
    start = Iterate(x, snapshot.problem.linearise(x), before.fit.iterate.iterations, False)
    is_rough = limits is None and not snapshot.problem.is_thin  # else a further step may go far
    limits = limits or (SETTINGS.trial_tolerance, SETTINGS.trial_steps)
    return _settle(snapshot, start, flags, *limits, before.fit, is_rough)


def _flags_after(before: Explanation, snapshot: Snapshot, rejected: Mask) -> Flags:
    is_noisy = before.fit.noise_scale > 1  # else the declared noise has stood the test
    flags = Flags(snapshot, before.threshold, before.fit.noise_scale, rejected, is_noisy)
    flags.learn_from(before.evidence, before.snapshot)
    return flags


def _near_changes(snapshot: Snapshot, rejected: Mask, before: Explanation) -> Mask:
    function = snapshot.as_read.model.function
    near = np.bincount(function.terminal, rejected != before.fit.rejected, function.network.size)
    for fault in {*snapshot.faults} ^ {*before.snapshot.faults}:
        near[function.terminal[fault.rows]] = near[function.network.ends[fault.branches]] = 1
    return function.network.around(near > 0, SETTINGS.trial_reach // 2)[function.terminal]


def refit_briefly(
    snapshot: Snapshot,
    start: Floats | Fit,
    rejected: Mask,
    before: Explanation,
    distance: Floats,
    learns: bool,
    rounds: int,
) -> Fit:
    """Only as far as its cost needs. `distance` is that of each row from the nearest change.

    Unless it `learns` them anew, the noise and the odds of usual faults stay as they were.
    """
    flags = _flags_after(before, snapshot, rejected)
    flags.exchange_due, problem = flags.exchange_due & (distance <= 1), snapshot.problem
    flags.moves_left[(distance > SETTINGS.trial_reach) & (not learns)] = 0
    for turn in range(rounds):
        steps = SETTINGS.trial_steps if turn == 0 else SETTINGS.steps_a_round - 1
        start = fit = least_squares.rough_fit(problem, start, flags.rejected, steps)
        evidence = fit.reweighted(snapshot.for_testing)
        if learns:
            flags.learn_from(evidence, snapshot)
        if not flags.review(evidence):
            break
    return replace(fit, noise_scale=flags.scale if learns else before.fit.noise_scale)


def _settle(
    snapshot: Snapshot,
    start: Iterate,
    flags: Flags,
    tolerance: float,
    maximum_iterations: int,
    earlier: Fit | None = None,
    is_rough: bool = False,
) -> Fit:
    """Rough fits while the flags change, and then a final one. Flags that come from an `earlier`
    fit, or have hardly changed, are likely to stand, so their fit may end it."""
    problem, has_steps = snapshot.problem, maximum_iterations >= SETTINGS.steps_a_round
    few_moves = SETTINGS.few_moves if has_steps else 0  # a forecast is one more step
    iterate, longest, is_final = start, start.iterations, False
    may_end, few_rows = earlier is not None, int(SETTINGS.surprising_share * len(problem.values))
    for _ in range(SETTINGS.flag_rounds):
        steps = maximum_iterations if is_final else min(maximum_iterations, SETTINGS.steps_a_round)
        surprises = (0 if is_rough else None) if is_final or may_end else few_rows
        limits = (tolerance, steps, iterate.point, surprises, earlier)
        iterate, gain = least_squares.fit(problem, iterate.x, flags.rejected, *limits)
        earlier = fit = Fit(problem, iterate, gain, flags.rejected)
        if is_final and not iterate.converged and flags.stop_oscillation(fit):
            iterate, is_final, may_end = start, False, False
            continue
        is_final = is_final or (may_end and iterate.converged)
        evidence = fit.reweighted(snapshot.for_testing)
        flags.learn_from(evidence, snapshot)
        longest, changed = max(longest, iterate.iterations), flags.review(evidence)
        if is_final and not changed:
            break
        is_final, may_end = not changed, 0 < changed <= few_moves and evidence is fit
        if may_end:  # only once: judged at their own states, two sets may each prefer the other
            x, few_moves = flags.forecast(fit), 0
            iterate = replace(iterate, x=x, point=problem.linearise(x))
    else:
        is_final = False

    iterate = replace(fit.iterate, iterations=longest, converged=iterate.converged and is_final)
    alternatives = flags.alternatives[fit.rejected[flags.alternatives[:, 0].astype(int)]]
    return Fit(problem, iterate, gain, fit.rejected, flags.scale, alternatives)
