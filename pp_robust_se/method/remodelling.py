"""The test of candidates that change the model as a whole: each gets an estimate of its own."""

from collections.abc import Callable, Hashable

import numpy as np

from ..hypotheses.hypothesis import Candidate, Hypothesis
from ..hypotheses.screen import TANGENT_SLACK
from ..metering.uniqueness import is_unambiguous
from ..priors import PRIORS
from .contests import Contest, Searched, Trial
from .explanation import Explanation
from .objective import objective, trace
from .pruning import without_needless
from .task import Task

_REACH = 2  # branches around a candidate, within which other hypotheses may have stood in for it


class Remodelling:
    """It remembers, from round to round, what has been tested and what is still to be adopted."""

    def __init__(self, task: Task, one_round: Callable[[Explanation], Searched]) -> None:
        """`one_round` tests the other candidates of an explanation, and adopts the winners."""
        self._task, self._one_round, self._tested = task, one_round, set[Hashable]()
        self._waiting: list[Candidate] = []

    def compete(
        self,
        before: Explanation,
        corrected: Explanation,
        won: list[Contest],
        candidates: list[Candidate],
    ) -> tuple[Explanation, list[Contest]]:
        """Return the best of `corrected` and its alternatives, and their contest if any is tried.

        The candidates come from the explanation `before` this round, which `won` these contests.
        """
        gains = {each.winner.key: each.winner.gain for each in won if each.winner.hypothesis}
        general = {each.key for each in corrected.hypotheses if each.is_general}
        field, displaced = [(Trial(explanation=corrected), corrected)], list[Hypothesis]()
        further = dict[tuple, list[Contest]]()
        waiting, self._waiting = self._waiting, []
        for candidate in {each.hypothesis: each for each in candidates + waiting}.values():
            hypothesis, replaced = candidate.hypothesis, _replaced(candidate, corrected)
            # A general hypothesis may have stood in for this one, so its gain is no bar.
            keys = ({each.key for each in replaced} if len(candidate.nodes) else {*gains}) - general
            if not self._is_due(candidate, corrected, sum(gains.get(key, 0.0) for key in keys)):
                continue
            kept = (each for each in corrected.hypotheses if each not in replaced)
            other = self._task.instead_of(corrected, (*kept, hypothesis))
            if other is None or not _is_evidence(other, corrected):
                continue
            is_local = not all(each.remodels for each in replaced)
            # What it has replaced may be real all the same, and gets another chance.
            other, further[hypothesis.key, hypothesis.form] = (
                self._one_round(other) if is_local else (other, [])
            )
            other = without_needless(other)
            trace(f"a new estimate under {(hypothesis.kind, *hypothesis.key)}", other)
            gain = objective(corrected) - objective(other)
            saving = objective(before) - objective(other) + hypothesis.penalty
            restored = np.flatnonzero(before.unexplained & ~other.unexplained)
            fitted = hypothesis.as_fitted(other.snapshot, other.fit)
            field.append((Trial(fitted, saving, gain, restored=restored, explanation=other), other))
            displaced += [h for h in replaced if len(candidate.nodes) or h.key == hypothesis.key]
            self._waiting += [candidate._replace(saving=np.inf)] * (gain > 0)
        if len(field) == 1:
            return corrected, []
        if displaced:  # they speak for the model as it is
            field[0] = field[0][0]._replace(hypothesis=displaced[0]), corrected
        field.sort(key=lambda entry: objective(entry[1]))
        least = objective(field[0][1]) if objective(corrected) == np.inf else objective(corrected)
        contest = Contest.among(
            trial._replace(gain=least - objective(each)) for trial, each in field
        )
        winner = contest.winner.hypothesis
        won = [
            each
            for each in further.get((winner.key, winner.form) if winner else (), [])
            if each.winner.hypothesis
        ]
        return field[0][1], [*won, contest]

    def _is_due(self, candidate: Candidate, present: Explanation, to_beat: float) -> bool:
        """Return whether it may win, and has not been tested on much the same evidence."""
        hypothesis = candidate.hypothesis
        models = tuple(h for h in present.hypotheses if h.remodels)
        if any((each.key, each.form) == (hypothesis.key, hypothesis.form) for each in models):
            return False
        most = candidate.saving * (1 + TANGENT_SLACK) - hypothesis.penalty
        test = candidate.evidence, models
        if most < to_beat - PRIORS.ambiguous_within or test in self._tested:
            return False
        self._tested.add(test)
        return True


def _replaced(candidate: Candidate, present: Explanation) -> list[Hypothesis]:
    hypothesis, network = candidate.hypothesis, present.snapshot.as_read.model.function.network
    near = np.isin(np.arange(network.size), candidate.nodes) | (len(candidate.nodes) == 0)
    near = network.around(near, _REACH)
    return [
        each
        for each in present.hypotheses
        if each.key == hypothesis.key
        or (hypothesis.replaces(each) and near[each.place(present.snapshot)].any())
    ]


def _is_evidence(other: Explanation, present: Explanation) -> bool:
    """Return whether the readings speak for the other explanation, if the present one has failed.

    To converge is no evidence. With several possible states, any model can do so by rejecting
    enough readings; and readings that nothing checks fit with either sign.
    """
    if objective(other) == np.inf or objective(present) < np.inf:
        return objective(other) < np.inf
    fit, rows = other.fit, len(present.model.source)
    is_bent = fit.rejected.any() or other.snapshot.noise.max() > 1
    if is_bent and not is_unambiguous(other.model, other.fit):
        return False
    if present.snapshot.prior.impossible.sum() > 2 * other.snapshot.prior.impossible.sum():
        return True
    as_given, change = present.fit.problem.values[:rows], np.zeros(len(fit.rejected))
    change[:rows] = (as_given - fit.problem.values[:rows]) / fit.problem.std[:rows]
    if not change.any():  # it is not the values that it changes
        return True
    kept = fit.problem.active & ~fit.rejected
    left = fit.gain.unexplained(kept * (fit.residual + change))
    return bool(np.sum(left[kept] ** 2 - fit.residual[kept] ** 2) > other.hypotheses[-1].penalty)
