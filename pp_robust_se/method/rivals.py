"""What the search leaves open: the explanations that come near the best, and their states."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints
from ..hypotheses.hypothesis import Hypothesis
from ..model.quantities import Kind
from ..priors import PRIORS
from .contests import Contest, Trial
from .explanation import Explanation
from .objective import objective
from .refit import nearest, refit
from .uncertainty import Rival, near_misses, noise_std, wider_variances

_METER_FOR_FORECAST = 0.2  # on that meter's error, for a chance of 2 %
MOST_RIVALS = 4  # of one contest, that are refitted and named


def final_contests(best: Explanation, contests: list[Contest]) -> list[Contest]:
    """Return the contests that still matter, with each hypothesis as it has ended.

    A winner may have been dropped since, and a rival may have turned out to be an error of its own.
    """
    snapshot, final = best.snapshot, []
    adopted = {each.key: each.as_fitted(snapshot, best.fit) for each in best.hypotheses}
    latest = {each.winner.key: each for each in contests if each.winner.hypothesis}
    for contest in contests:
        winner, rivals, beaten = contest
        key = winner.key
        if winner.hypothesis:
            if key not in adopted or (winner.hypothesis.remodels and latest[key] is not contest):
                continue
            winner = winner._replace(hypothesis=adopted[key])
        rivals = [
            rival
            for rival in rivals
            if not rival.hypothesis
            or rival.hypothesis.key == key
            or rival.hypothesis.key not in adopted
        ]
        is_alone = not Contest(winner, rivals, []).named.rivals
        if is_alone and winner.hypothesis and _is_unproven(winner.hypothesis, best):
            without = next((each.explanation for each in beaten if not each.hypothesis), None)
            rivals = [Trial(gain=winner.gain, explanation=without), *rivals]
        final.append(Contest(winner, rivals[:MOST_RIVALS], beaten))
    return final


def _is_unproven(hypothesis: Hypothesis, best: Explanation) -> bool:
    """Return whether redundancy is too low to vouch for a hypothesis that has no rival."""
    if hypothesis.remodels and hypothesis.is_model_error:
        return False
    if not hypothesis.remodels and best.snapshot.noise.max() > 1 and best.fit.problem.is_thin:
        return True  # that noise may be errors which the residual test has missed
    if hypothesis.kind == "model_tolerance" and hypothesis.penalty:
        return bool(best.second_states.nodes.any())
    return _may_hide_a_second_state(hypothesis, best)


def _may_hide_a_second_state(hypothesis: Hypothesis, best: Explanation) -> bool:
    """A change of branches can make up for a fit that has taken the wrong one of two states."""
    ends = best.model.function.network.ends[hypothesis.on(best.snapshot).branches]
    return bool(ends.size and best.second_states.nodes[ends].any())


def alternatives_of(best: Explanation, contests: list[Contest]) -> Floats:
    """Return records of two rows that the data cannot tell apart, and the second one's error."""
    of_rejected, pseudo = best.fit.alternatives, best.snapshot.pseudo
    # A meter is far less likely to be wrong than a forecast, which has a term of its own.
    of_rejected = of_rejected[~pseudo[of_rejected[:, 1].astype(int)]].copy()
    for_forecast = pseudo[of_rejected[:, 0].astype(int)]
    of_rejected[for_forecast, 2] *= _METER_FOR_FORECAST
    rejected_kind, other = best.model.function.kind[of_rejected[:, :2].astype(int)].T
    of_rejected = of_rejected[(rejected_kind == other) | (other == Kind.I) | ~for_forecast]
    records = [of_rejected, near_misses(best)]
    for contest in contests:
        if contest.rivals and len(rows := _rows_in_doubt(best, contest)):
            records.append(np.column_stack([np.full(len(rows), rows[0]), rows, 0 * rows]))
        for hypothesis in (each.hypothesis for each in contest.options if each.hypothesis):
            rows = hypothesis.on(best.snapshot).rows
            hidden = hypothesis.hidden_errors(best.snapshot, best.fit)
            records.append(np.column_stack([rows, rows, hidden])[hidden > PRIORS.remarkable])
    return np.concatenate(records)


def _rows_in_doubt(best: Explanation, contest: Contest) -> Ints:
    readings = []
    for hypothesis, _, _, rejected, restored, *_ in contest.options:
        readings += [*rejected, *restored]
        if (
            hypothesis
            and not hypothesis.is_model_error
            and not hypothesis.on(best.snapshot).only_excuses
        ):
            readings += hypothesis.readings
    rows = best.model.row_of[np.unique(readings).astype(int)]
    return rows[rows >= 0]


def rivals_of(best: Explanation, first: Explanation, contests: list[Contest]) -> Iterator[Rival]:
    """Yield the rivals' states. Those of different contests lie apart, and so share a refit."""
    is_doubtful = any(_may_hide_a_second_state(each, best) for each in best.hypotheses)
    if is_doubtful and objective(first) < np.inf:  # a refit without them would stay in this state
        theirs, ours = (each.model.on_buses(noise_std(each)) ** 2 for each in (first, best))
        yield Rival(0.5, best, first, np.fmax(theirs - ours, 0.0))
    local = []
    for contest in (each for each in contests if each.rivals):
        if contest.winner.explanation is None:
            local.append(contest)
            continue
        for chance, rival in zip(contest.chances, contest.rivals, strict=True):
            if rival.explanation is not None:
                yield Rival(chance, contest.winner.explanation, rival.explanation)
    model, adopted = best.model, {each.key: each for each in best.hypotheses}
    for turn in range(max((len(contest.rivals) for contest in local), default=0)):
        due = [contest for contest in local if turn < len(contest.rivals)]
        kept, added, rejected = dict(adopted), dict[tuple, Hypothesis](), best.fit.rejected.copy()
        for winner in (contest.winner for contest in due):
            kept.pop(winner.key, None)
            winner.apply(rejected, model, undo=True)
        for rival in (contest.rivals[turn] for contest in due):
            added |= {rival.hypothesis.key: rival.hypothesis} if rival.hypothesis else {}
            rival.apply(rejected, model)
        rejected &= best.snapshot.readings | best.snapshot.pseudo
        other = refit(best, [*kept.values(), *added.values()], best.x, rejected, is_trial=True)
        owner = nearest(
            best.snapshot.as_read.model.function.network, [_place(best, each) for each in due]
        )[0]
        chances = np.array([*(contest.chances[turn] for contest in due), 0.0])[owner]
        wider = wider_variances(other, best, alternatives_of(other, []))
        yield Rival(chances, best, other, model.on_buses(wider))


def _place(best: Explanation, contest: Contest) -> Ints:
    places = [each.hypothesis.place(best.snapshot) for each in contest.options if each.hypothesis]
    return np.concatenate([best.model.function.terminal[_rows_in_doubt(best, contest)], *places])
