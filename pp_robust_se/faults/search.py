"""The search for the cheapest set of faults, from the fit with flags alone.

Each pass screens every kind of fault, refits those that promise most, and adopts the ones that
lower the cost. Whatever comes within `ambiguous_within` of an adopted fault, or of the flags, is
kept as an alternative.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from ..solver.residuals import Fit
from . import branches, devices, phases, taps
from .choices import Choice, batch_rebate, choose
from .explanation import Explanation
from .fault import Fault, Nominee, Trial
from .identification import refit
from .interactions import Interactions, interactions
from .joint_trial import step_with
from .parameters import fit_parameters
from .screen import Screen
from .trials import run_trials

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
    screen = current.screen
    for _ in range(SETTINGS.search_passes):
        nominees = _nominees(screen, families, current.flag_price, trusted)
        nominees = [_against_a_lone_error(current, nominee) for nominee in nominees]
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
        is_last, before = True, current
        if mended is not None:
            # With the same fit, another pass would see what this one saw.
            is_last = mended.fit.gain is current.fit.gain or not (
                _shows_more(mended, current) or _leaves_a_gain(mended, nominees, around, trials)
            )
            current = mended
            choices += [found[k] for k in adopted]
        if is_last:
            choices += [choice for choice in found.values() if not choice.options[0]]
            break
        for k in set().union(*(around.disturbing[k] for k in adopted)):
            tried.pop(nominees[k].fault.identity, None)
        screen = _next_screen(current, before, around)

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
    current: Explanation,
    faults: list[Fault],
    x: Floats,
    rejected: Mask,
    limits: tuple[float, int] | None,
) -> Explanation:
    """The `refit` with just these faults, from this state and these flags."""
    snapshot = current.snapshot.with_faults(faults)
    changed = {*faults} ^ {*current.snapshot.faults}
    if all(own.only_excuses for own in changed) and np.array_equal(rejected, current.fit.rejected):
        same = replace(snapshot, problem=current.fit.problem)
        return Explanation(same, current.fit, current.threshold)
    snapshot, start = fit_parameters(snapshot, 0, x, rejected, current.fit.noise_scale)
    x = start.iterate.x if isinstance(start, Fit) else start
    return Explanation(snapshot, refit(snapshot, x, rejected, current, limits), current.threshold)


def _shows_more(mended: Explanation, before: Explanation) -> bool:
    """Whether a reading beyond the new faults' own has changed its flag, or has moved and stands
    out. It may show a fault that those have hidden."""
    old, new = (own.evidence.normalised / own.fit.noise_scale for own in (before, mended))
    is_news = (new > SETTINGS.remarkable) & (np.abs(new - old) > SETTINGS.linear_within)
    is_news |= mended.fit.rejected != before.fit.rejected
    for fault in mended.snapshot.faults[len(before.snapshot.faults) :]:
        is_news[fault.rows] = False
    return bool(is_news.any())


def _next_screen(mended: Explanation, before: Explanation, around: Interactions) -> Screen:
    """A fault that was no nominee stays none, unless its readings or the prices have moved."""
    function, gap = mended.snapshot.model.function, abs(mended.flag_worth - before.flag_worth)
    if function.network.size <= SETTINGS.few_nodes or gap > SETTINGS.least_gain:
        return mended.screen
    old, new = (own.evidence.normalised / own.fit.noise_scale for own in (before, mended))
    is_changed = np.abs(new - old) > SETTINGS.negligible_shift
    is_changed |= mended.fit.rejected != before.fit.rejected
    nodes = np.bincount(function.terminal, is_changed, function.network.size) > 0
    nodes[[*set[int]().union(*around.nodes)]] = True
    return mended.screen.at(function.network.around(nodes, 1))


def _leaves_a_gain(
    mended: Explanation, nominees: list[Nominee], around: Interactions, trials: dict[int, Trial]
) -> bool:
    """Whether a nominee that was passed over is worth its price beside the adopted faults."""
    faults = mended.snapshot.faults
    is_free, found = _free_beside(faults), Counter(map(type, faults))
    savings = [trials[k].saving if k in trials else own for k, own in enumerate(around.savings)]
    return any(
        saving + batch_rebate(own.fault, found) > own.fault.price and is_free(own.fault)
        for own, saving in zip(nominees, savings, strict=True)
    )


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
    is_free = _free_beside(screen.snapshot.faults, trusted)
    if not screen.fit.rejected.any() and not screen.snapshot.faults:
        price += SETTINGS.ambiguous_within  # noise alone would pass for a cheap fault
    nominees = [own for family in families for own in family(screen, price) if is_free(own.fault)]
    return sorted(nominees, key=lambda nominee: nominee.rows.min())  # by place, as the rows are


def _against_a_lone_error(current: Explanation, nominee: Nominee) -> Nominee:
    """Where lone bad readings abound, some fall just short of a flag. Such a one is no sign of a
    fault, whose price therefore rises by what that reading costs beyond a flag's worth."""
    fit, rows = current.evidence, nominee.rows
    worst = (fit.normalised[rows] * ~fit.rejected[rows]).max() / fit.noise_scale
    excess = min(worst, current.threshold) ** 2 - current.flag_worth
    if excess <= 0:
        return nominee
    return nominee._replace(fault=replace(nominee.fault, price=nominee.fault.price + excess))


def _free_beside(faults: Sequence[Fault], trusted: Collection[int] = ()) -> Callable[[Fault], bool]:
    """The test that a fault changes nothing that these have changed."""
    rows = {row for fault in faults if not fault.is_of_model for row in fault.rows.tolist()}
    changed = {branch for fault in faults for branch in fault.branches.tolist()} | {*trusted}
    return lambda fault: rows.isdisjoint(fault.rows) and changed.isdisjoint(fault.branches)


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
    x = screen.x + step_with(screen, [nominees[k] for k in trials], rejected)
    mended = explain_with(current, faults, x, rejected, limits)
    is_better = mended.cost < current.cost + len(trials) * SETTINGS.ambiguous_within
    return mended if mended.fit.iterate.converged and is_better else None
