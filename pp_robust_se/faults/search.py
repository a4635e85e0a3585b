"""The search for the cheapest set of faults, from the fit with flags alone.

Each pass screens every kind of fault, refits those that promise most, and adopts the ones that
lower the cost. Whatever comes within `ambiguous_within` of an adopted fault, or of the flags, is
kept as an alternative.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from . import branches, devices, phases, taps
from .choices import Choice, choose
from .explanation import Explanation
from .fault import Fault, Nominee
from .identification import refit
from .interactions import interactions
from .parameters import fit_parameters
from .screen import Screen
from .trials import Trial, run_trials, start_with

Family = Callable[[Screen, float], Iterator[Nominee]]
METER_FAULTS: tuple[Family, ...] = (devices.nominate,)
MODEL_FAULTS: tuple[Family, ...] = (taps.nominate, branches.nominate, phases.nominate)


@dataclass(frozen=True)
class Outcome:
    cheapest: Explanation
    choices: list[Choice]


def search(
    current: Explanation,
    families: Sequence[Family],
    limits: tuple[float, int],
    trusted: Collection[int] = (),
) -> Outcome:
    """No fault may change the `trusted` branches."""
    choices, tried = list[Choice](), dict[tuple, Trial]()
    for _ in range(SETTINGS.search_passes):
        screen = current.screen()
        nominees = _nominees(screen, families, current.flag_price, trusted)
        if not nominees:
            break
        around = interactions(screen, nominees)
        trials = run_trials(current, screen, nominees, around, tried)
        found = choose(current, trials, around)
        adopted = {k: trials[k] for k, choice in found.items() if choice.options[0]}

        mended = _adopt(current, adopted, screen, nominees, limits)
        if mended is None and len(adopted) > 1:  # faults tried apart may spoil each other
            adopted = dict([next(iter(adopted.items()))])
            mended = _adopt(current, adopted, screen, nominees, limits)
        # With the same fit, another pass would see what this one saw.
        is_last = mended is None or mended.fit.gain is current.fit.gain
        if mended is not None:
            current = mended
            choices += [found[k] for k in adopted]
        if is_last:
            choices += [choice for choice in found.values() if not choice.options[0]]
            break
        for k in set().union(*(around.disturbing[k] for k in adopted)):
            tried.pop(nominees[k].fault.identity, None)

    current = _without_needless(current, limits)
    # What seemed an alternative may have turned out to be a fault of its own.
    final = {fault.identity: fault for fault in current.snapshot.faults}
    choices = [c for c in choices if not c.options[0] or c.options[0].fault.identity in final]
    for choice in choices:
        best, *others = choice.options
        choice.options = [best and best._replace(fault=final[best.fault.identity])]
        choice.options += [t for t in others if t is None or t.fault.identity not in final]
    return Outcome(current, choices)


def explain_with(
    current: Explanation, faults: list[Fault], x: Floats, rejected: Mask, limits: tuple[float, int]
) -> Explanation:
    """The full refit with just these faults, from this state and these flags."""
    snapshot = current.snapshot.with_faults(faults)
    changed = {*faults} ^ {*current.snapshot.faults}
    if all(own.only_excuses for own in changed) and np.array_equal(rejected, current.fit.rejected):
        return Explanation(
            snapshot, replace(current.fit, problem=snapshot.problem), current.threshold
        )
    snapshot, x = fit_parameters(snapshot, 0, x, rejected, current.fit.noise_scale)
    return Explanation(snapshot, refit(snapshot, x, rejected, current, limits), current.threshold)


def _without_needless(current: Explanation, limits: tuple[float, int]) -> Explanation:
    """A fault of a branch may have stood in for another that was found later, or its trial may
    only have led the fit out of a local minimum."""
    faults = current.snapshot.faults
    of_branches = [fault for fault in faults if len(fault.branches)]
    if not of_branches:
        return current
    screen = Screen(current.snapshot, current.evidence)
    given, needless = current.snapshot.as_read.model.function.network.admittance, []
    for fault in of_branches:
        undoing = (given[fault.branches] - fault.admittance)[None]
        b, normal = screen.normal_equations(screen.of_admittances(fault.branches[None], undoing))
        if normal.item() - 2 * b.item() < SETTINGS.ambiguous_within:
            needless.append(fault)
    if not needless:
        return current
    rest = [fault for fault in faults if fault not in needless]
    leaner = explain_with(current, rest, current.fit.iterate.x, current.fit.rejected, limits)
    return leaner if leaner.fit.iterate.converged and leaner.cost < current.cost else current


def _nominees(
    screen: Screen, families: Sequence[Family], price: float, trusted: Collection[int]
) -> list[Nominee]:
    """Without those that would change what an adopted fault has changed."""
    faults = screen.snapshot.faults
    rows = {row for fault in faults if not fault.is_of_model for row in fault.rows.tolist()}
    changed = {branch for fault in faults for branch in fault.branches.tolist()} | {*trusted}
    if not screen.fit.rejected.any() and not faults:  # noise alone would pass for a cheap fault
        price += SETTINGS.ambiguous_within
    nominees = [
        nominee
        for family in families
        for nominee in family(screen, price)
        if rows.isdisjoint(nominee.fault.rows) and changed.isdisjoint(nominee.fault.branches)
    ]
    return sorted(nominees, key=lambda nominee: nominee.rows.min())  # by place, as the rows are


def _adopt(
    current: Explanation,
    trials: dict[int, Trial],
    screen: Screen,
    nominees: list[Nominee],
    limits: tuple[float, int],
) -> Explanation | None:
    """None unless the faults together lower the cost, but for what the priors say of each."""
    if not trials:
        return None
    faults, rejected = list(current.snapshot.faults), current.fit.rejected.copy()
    for trial in trials.values():
        faults.append(trial.fault)
        trial.applied_to(rejected)
    x = start_with(screen, [nominees[k] for k in trials])
    mended = explain_with(current, faults, x, rejected, limits)
    is_better = mended.cost < current.cost + len(trials) * SETTINGS.ambiguous_within
    return mended if mended.fit.iterate.converged and is_better else None
