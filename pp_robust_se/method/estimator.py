"""What happens to one snapshot, from the top.

1. `explain` runs the paper's programme, rejects single bad readings, and learns the noise.
2. `search` adds hypotheses for as long as they lower the objective.
3. `conclude` names the winners and their rivals, and gives the uncertainty.
"""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..hypotheses import devices, families
from ..hypotheses.families import Family
from ..hypotheses.hypothesis import Candidate, Hypothesis
from ..hypotheses.screen import Screen
from ..hypotheses.tolerance import Tolerance
from ..model.metered_network import MeteredNetwork
from ..options import Options
from ..priors import PRIORS
from . import trials
from .contests import Contest, Searched
from .estimate import Estimate, conclude
from .explanation import Explanation, remembered
from .objective import base_penalty, marginal_penalties, objective
from .pruning import without_needless, without_needless_models
from .remodelling import Remodelling
from .starts import is_unique
from .status import is_suspicious
from .task import Models, Task, Voltages

_FEW_ERRORS = 6  # of the model; among more, a second search would gain here and lose there
_MOST_ROUNDS = 12  # each adopts all the hypotheses that lie apart, and one other model


class Scope(NamedTuple):
    """The families of hypotheses that a search asks: after a failure, on suspicion, and always."""

    after_failure: tuple[Family, ...] = families.AFTER_FAILURE
    on_suspicion: tuple[Family, ...] = families.ON_SUSPICION
    always: tuple[Family, ...] = families.ALWAYS


EVERYTHING = Scope()
CONVENTIONS = Scope(on_suspicion=families.AFTER_FAILURE, always=())
_METERS = Scope((), (devices.propose,), ())


class Estimator:
    """Estimates the snapshots of one metered network. Each may start from the one before."""

    def __init__(self, model: MeteredNetwork, options: Options, start: Voltages) -> None:
        self.model, self.options, self._start = model, options, start
        self._models, tolerance = Models(model, options.allow_partial), options.model_tolerance
        is_given = not isinstance(tolerance, str) and tolerance > 0
        self._given = (Tolerance(size=float(tolerance), is_given=True),) if is_given else ()
        self.warm_start: Floats | None = None  # set it to None to begin anew

    def estimate(
        self,
        values: Floats,
        scope: Scope = EVERYTHING,
        trusted: Collection[tuple] = (),
        with_uncertainty: bool = True,
    ) -> Estimate:
        """Return the estimate, with any failure in its status, or raise `UnobservableError`.

        No hypothesis is considered whose key is `trusted`.
        """

        def admits(hypothesis: Hypothesis) -> bool:
            is_settled = (
                isinstance(hypothesis, Tolerance) and self.options.model_tolerance != "auto"
            )
            return not is_settled and hypothesis.key not in trusted

        task = Task(self._models, values, self.options, self._start, admits)
        first = task.explain(self._given, self.warm_start)
        is_alike = first.hypotheses == self._given and self.options.refines
        self.warm_start = first.x if is_alike and is_unique(first) else None
        best, contests = found = search(first, task, scope)

        # What may only be reported is left out of the tables, and the meters then take the blame.
        applied = tuple(each for each in best.hypotheses if self._applies(each))
        if applied != best.hypotheses:
            best, contests = search(task.instead_of(first, applied) or first, task, _METERS)
        return conclude(first, found, (best, contests), with_uncertainty)

    def _applies(self, hypothesis: Hypothesis) -> bool:
        return hypothesis.is_applicable and (
            self.options.mend_model or not hypothesis.is_model_error
        )


def search(best: Explanation, task: Task, scope: Scope) -> Searched:
    """Return the explanation with the least objective that it finds, and the contests behind it."""
    if not task.options.refines or best.threshold == np.inf:
        return best, []
    found = _descend(best, task, scope)
    errors = [each for each in found[0].hypotheses if each.is_model_error]
    is_entangled = len(found[0].hypotheses) > 1 and len(errors) <= _FEW_ERRORS
    if is_entangled and any(each.is_general for each in errors):
        # A general hypothesis can take parts of two errors, and so beat the name of each.
        by_name = replace(task, admits=lambda each: task.admits(each) and not each.is_general)
        named, contests = _descend(best, by_name, scope)
        if objective(named) < objective(found[0]) + PRIORS.ambiguous_within:
            other, further = _descend(named, task, scope)
            won = [each for each in contests if each.winner.hypothesis]
            found = min(found, (other, won + further), key=lambda each: objective(each[0]))
    return found


def _descend(best: Explanation, task: Task, scope: Scope) -> Searched:
    """Add hypotheses for as long as they lower the objective."""

    def one_round(other: Explanation) -> Searched:
        local = _candidates(other, task, scope._replace(always=()))[0]
        return trials.compete(other, screen_of(other), local, set())

    remodelling, won, near_misses = Remodelling(task, one_round), list[Contest](), list[Contest]()
    lost = set[Hashable]()
    for _ in range(_MOST_ROUNDS):
        local, models = _candidates(best, task, scope)
        # An error of the whole model passes for many local ones, so it goes first if it leads.
        most = np.nanmax([0.0, *(each.saving for each in local)])
        leading = [each for each in models if not len(each.nodes) and most < each.saving < np.inf]
        corrected, of_models = remodelling.compete(best, best, [], leading)
        won += of_models
        if corrected is not best:
            best = corrected
            continue
        corrected, contests = trials.compete(best, screen_of(best), local, lost)
        corrected, of_models = remodelling.compete(best, corrected, contests, models)

        won += [each for each in contests if each.winner.hypothesis] + of_models
        near_misses = [each for each in contests if not each.winner.hypothesis]
        if objective(corrected) >= objective(best):
            break
        best, is_last = without_needless(corrected), not _shows_more(best, corrected)
        if is_last:
            break
    return without_needless_models(best, task), won + near_misses


def _shows_more(before: Explanation, after: Explanation) -> bool:
    """Return whether another round may find what this one has hidden."""
    added = {*after.hypotheses} - {*before.hypotheses}
    if any(each.is_model_error or each.remodels for each in added):
        return True
    old, new = before.fit, after.fit
    is_news = (new.normalised > PRIORS.remarkable) & (np.abs(new.normalised - old.normalised) > 1)
    is_news |= new.rejected != old.rejected
    for hypothesis in added:
        is_news[hypothesis.on(after.snapshot).rows] = False
    return bool(is_news.any())


@remembered
def screen_of(best: Explanation) -> Screen:
    """Return the linear test of further hypotheses."""
    penalty, has_failed = base_penalty(best), objective(best) == np.inf
    penalties = None if has_failed else marginal_penalties(best)
    return Screen(
        best.snapshot, best.fit, penalties, penalty, best.threshold, best.hypotheses, has_failed
    )


def _candidates(
    best: Explanation, task: Task, scope: Scope
) -> tuple[list[Candidate], list[Candidate]]:
    """Return what the families propose: the candidates for a refit, and those that remodel.

    Nothing is changed that has been changed already.
    """
    screen, asked = screen_of(best), scope.after_failure
    if not screen.has_failed:
        asked = scope.always + scope.on_suspicion * is_suspicious(best)
    claims = {claim for each in best.hypotheses for claim in each.on(best.snapshot).claims}
    keys = {each.key for each in best.hypotheses}

    def is_free(hypothesis: Hypothesis) -> bool:
        is_new = hypothesis.key not in keys and claims.isdisjoint(
            hypothesis.on(best.snapshot).claims
        )
        return task.admits(hypothesis) and (hypothesis.remodels or is_new)

    found = [each for family in asked for each in family(screen) if is_free(each.hypothesis)]
    models = [each for each in found if each.hypothesis.remodels]
    return [each for each in found if not each.hypothesis.remodels], models
