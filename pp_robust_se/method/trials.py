"""The test of candidates that change a few rows or branches, and the choice among them."""

from collections.abc import Hashable
from itertools import chain

import numpy as np

from ..arrays import Floats, Mask
from ..errors import listing
from ..hypotheses.devices import MARGIN
from ..hypotheses.hypothesis import Candidate
from ..hypotheses.screen import TANGENT_SLACK, Screen
from ..priors import PRIORS
from .contests import Contest, Trial
from .explanation import Explanation
from .interactions import Interactions, best_apart, either, interactions, sharing
from .objective import batches, objective, terms_by_node, trace
from .refit import nearest, refit

_SHARE_OF_NOISE = 0.2  # of Σ r²; a candidate that saves less does not change the noise
_MOST_REFITS = 12  # for one set of candidates


def compete(
    best: Explanation, screen: Screen, candidates: list[Candidate], lost: set[Hashable]
) -> tuple[Explanation, list[Contest]]:
    """Return the explanation with the winner of each conflict added, and all the contests.

    A candidate that barely moves the state needs only the screen. Any other that may win gets a
    refit, which it shares with those that lie apart from it. Those that have clearly `lost` are
    added to that set, and are not tried again on the same evidence.
    """
    if not (candidates := [each for each in candidates if each.evidence not in lost]):
        return best, []
    candidates = sorted(candidates, key=lambda each: each.rows.min())  # by place, as the rows are
    around = interactions(screen, candidates)
    trials = _trials(best, screen, candidates, around)
    contests = _contests(best, trials, around)
    winners = [k for k, contest in contests.items() if contest.winner.hypothesis]
    beaten = (k for k, trial in trials.items() if trial.gain < -PRIORS.ambiguous_within)
    lost |= {candidates[k].evidence for k in beaten if around.disturbing[k].isdisjoint(winners)}
    for adopted in (winners, winners[:1])[: len(winners)]:  # those tried apart may spoil each other
        rejected, added = best.fit.rejected.copy(), [contests[k].winner for k in adopted]
        for trial in added:
            trial.apply(rejected, best.model)
        x = added[0].x if len(added) == 1 else None
        if x is None:
            x = screen.x + _step(screen, [candidates[k] for k in adopted], rejected)
        hypotheses = [*best.hypotheses, *(trial.hypothesis for trial in added if trial.hypothesis)]
        corrected = refit(best, hypotheses, x, rejected)
        trace(f"{len(added)} of {len(candidates)} candidates added, {_kinds(added)}", corrected)
        if objective(corrected) < objective(best):
            return corrected, [contests[k] for k in contests if k in adopted or k not in winners]
    return best, [contests[k].lost() if k in winners else contests[k] for k in contests]


def _kinds(trials: list[Trial]) -> str:
    return listing(sorted({trial.hypothesis.kind for trial in trials if trial.hypothesis}))


def _trials(
    best: Explanation, screen: Screen, candidates: list[Candidate], around: Interactions
) -> dict[int, Trial]:
    """Return the trial of each candidate that needs no refit, or that may come near its rivals."""
    linear = (_without_refit(screen, each, around, k) for k, each in enumerate(candidates))
    trials = {k: trial for k, trial in enumerate(linear) if trial}
    gains = around.savings - [each.hypothesis.penalty for each in candidates]
    is_model = np.array([each.hypothesis.is_model_error for each in candidates])
    # A near miss matters only if it would change more than the name of one rejection.
    matters = is_model | (around.savings > screen.worth) | (gains > -MARGIN / 2)
    is_general = np.array([each.hypothesis.is_general for each in candidates])
    # A forecast may be only this share of the real gain, and says nothing beside a large angle.
    share = 1 - TANGENT_SLACK * np.where(is_general, 1.5, 1 + 1.5 * is_model)
    for k in np.flatnonzero(is_general).tolist():
        if np.abs(candidates[k].hypothesis.parameters).max(initial=0.0) > PRIORS.usual_drop / 2:
            share[[*around.competing[k]]] *= ~is_model[[*around.competing[k]]]
    # A trial that lowers the noise saves on a scale that no forecast can match.
    ceilings = gains.copy() if best.snapshot.noise.max() > 1 else np.full(len(gains), np.inf)
    of_pair = np.arange(len(gains)).repeat([*map(len, around.competing)])
    rival = np.fromiter(chain.from_iterable(around.competing), int, len(of_pair))
    for _ in range(_MOST_REFITS):
        gains[list(trials)] = [min(trial.gain, ceilings[k]) for k, trial in trials.items()]
        leading = np.zeros(len(gains))
        np.fmax.at(leading, of_pair, gains[rival])
        is_due = (gains > share * leading - PRIORS.ambiguous_within) & (matters | (leading > 0))
        is_due[list(trials)] = False
        if not is_due.any():
            break
        batch = best_apart(is_due, gains, around.disturbing)
        trials.update(zip(batch, _by_refit(best, screen, candidates, around, batch), strict=True))
    return trials


def _without_refit(
    screen: Screen, candidate: Candidate, around: Interactions, k: int
) -> Trial | None:
    """Return the trial of a candidate that leaves the state where it is; None for any other."""
    hypothesis, fit, forecast = candidate.hypothesis, screen.fit, float(around.savings[k])
    change, restored = hypothesis.on(screen.snapshot), around.explained[k]
    if change.only_excuses:
        if not {*restored.tolist()} <= {*change.rows.tolist()}:
            return None
        rows = change.rows
        terms = np.where(
            screen.unexplained[rows], screen.row_penalties[rows], fit.normalised[rows] ** 2
        )
        saving = float(np.sum(terms - 1)) - hypothesis.misfit(screen.snapshot, fit)
        if candidate.is_linear or saving > forecast - PRIORS.ambiguous_within:
            return Trial(hypothesis, saving, saving - hypothesis.penalty)
    # Rejections that a branch explains only in part may rest on a voltage that is poorly known.
    is_partial = hypothesis.is_model_error and candidate.saving > forecast + screen.worth
    if not candidate.is_linear or is_partial:
        return None
    return Trial(
        hypothesis,
        forecast,
        forecast - hypothesis.penalty,
        restored=screen.model.positions_of(restored),
    )


def _by_refit(
    best: Explanation,
    screen: Screen,
    candidates: list[Candidate],
    around: Interactions,
    batch: list[int],
) -> list[Trial]:
    """Try the batch in one refit, and credit each with the terms at the nodes nearest to it."""
    chosen, rejected = [candidates[k] for k in batch], best.fit.rejected.copy()
    rejected[np.concatenate([around.explained[k] for k in batch])] = False
    for candidate in chosen:
        change = candidate.hypothesis.on(best.snapshot)
        rejected[candidate.rows] &= not candidate.hypothesis.is_model_error  # they fix its size
        rejected[change.rows] = change.only_excuses
    hypotheses = [*best.hypotheses, *(candidate.hypothesis for candidate in chosen)]
    x = screen.x + _step(screen, chosen, rejected)
    is_large = any(each.saving > _SHARE_OF_NOISE * best.snapshot.redundancy for each in chosen)
    after = refit(best, hypotheses, x, rejected, True, penalties := screen.penalties, is_large)
    trace(
        f"a trial of {listing((each.hypothesis.kind, *each.hypothesis.key) for each in chosen)}",
        after,
    )

    is_rescaled = not np.array_equal(after.snapshot.noise, best.snapshot.noise)
    if is_rescaled and len(batch) > 1:  # one of them has passed for noise, and each must show it
        return [trial for k in batch for trial in _by_refit(best, screen, candidates, around, [k])]

    model = best.snapshot.as_read.model
    assert penalties is not None
    fall = terms_by_node(best, penalties) - terms_by_node(after, penalties)
    fall[after.fit.gain.lost.reshape(-1, 2)[: len(fall)].any(axis=1)] = -np.inf
    owner = nearest(model.function.network, [np.array([*around.nodes[k]]) for k in batch])[0]
    savings = np.bincount(owner + 1, fall, len(batch) + 1)[1:]
    moved = np.flatnonzero(after.fit.rejected != best.fit.rejected)
    moved_by, is_new, trials = owner[model.function.terminal[moved]], after.fit.rejected[moved], []
    state = after.x if len(batch) == 1 else None
    for k, hypothesis in enumerate(after.hypotheses[len(best.hypotheses) :]):
        saving = savings[k] - hypothesis.misfit(after.snapshot, after.fit)
        if is_rescaled:
            saving = objective(best) - objective(after) + hypothesis.penalty
        new, back = (
            model.positions_of(moved[(moved_by == k) & side]) for side in (is_new, ~is_new)
        )
        trials.append(Trial(hypothesis, saving, saving - hypothesis.penalty, new, back, x=state))
    return trials


def _step(screen: Screen, candidates: list[Candidate], rejected: Mask) -> Floats:
    """Return how the state moves with these candidates and rejections, within a tangent's reach."""
    fit, left = screen.fit, screen.fit.residual.copy()
    for hypothesis, _, rows, effect, *_ in candidates:
        is_changed = rejected[rows] if hypothesis.on(screen.snapshot).only_excuses else 1.0
        np.subtract.at(left, rows, effect * is_changed)
    left[rejected & fit.rejected] = 0.0
    step = (fit.gain if np.array_equal(rejected, fit.rejected) else screen.gain).fit(left)
    return screen.model.function.longest_step(screen.x, step) * step


def _contests(
    best: Explanation, trials: dict[int, Trial], around: Interactions
) -> dict[int, Contest]:
    """Return, best first and by its leading candidate, each contest that is won or nearly won."""
    restored = [{*trials.get(k, Trial()).restored.tolist()} for k in range(len(around.savings))]
    competing, gains = either(around.competing, sharing(restored)), np.full(len(restored), -np.inf)
    gains[list(trials)] = [trial.gain for trial in trials.values()]
    hypotheses = {k: trial.hypothesis for k, trial in trials.items() if trial.hypothesis}
    found = batches(
        [*best.hypotheses, *(hypotheses[k] for k in best_apart(gains > 0, gains, competing))]
    )
    for k, hypothesis in hypotheses.items():
        gains[k] += 2 * hypothesis.count * np.log(max(found[type(hypothesis)], 1))

    contests = {}
    for k in best_apart(gains > -PRIORS.ambiguous_within, gains, competing):
        hides = gains[k] > -MARGIN and hypotheses[k].hidden_errors(best.snapshot, best.fit).any()
        if gains[k] > 0 or restored[k] or hides:  # else it would change nothing
            field = [k, *(j for j in sorted(competing[k] - {k}) if -np.inf < gains[j] <= gains[k])]
            contests[k] = Contest.among(
                [Trial(), *(trials[j]._replace(gain=gains[j]) for j in field)]
            )
    return contests
