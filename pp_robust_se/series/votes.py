"""What one snapshot says for and against hypotheses: those that it found, and those of others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.special import logit

from ..adapter.origin import origin_of
from ..arrays import Floats
from ..hypotheses import taps
from ..hypotheses.devices import Swapped
from ..hypotheses.free_taps import FreeTap
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.screen import Screen
from ..hypotheses.stations import Stale
from ..method.diagnosis import Verdict
from ..method.estimate import Estimate
from ..method.other_models import screen_as_read, screen_of
from ..priors import PRIORS
from ..solver.residuals import LEAST_VARIANCE

_LEAST_DOUBT = 1e-6  # of any verdict
_BEYOND_DOUBT = 1e3  # the saving of a convention or the like, which only a snapshot can judge


@dataclass(frozen=True, eq=False, slots=True)
class Vote:
    """One snapshot's evidence on one hypothesis.

    Attributes:
        saving: How far it lowers the objective of single bad readings, before its penalty.
        lead: The same beside the snapshot's best explanation.
        is_testable: Its effect is known, so that any snapshot can speak to it.
        is_named: The snapshot found it, as its answer or as a rival.
        is_winner, is_sure: As its answer; and as its only one.
        is_hint: It did not name it, but its residuals point that way.
        explains: The rows of net.measurement that would be rejected without it.
        meter: The reading that could best stand in for it; −1 if none.
        over_meter: Its lead over a lasting error of that reading's device.
        over_one_row: Its lead over the same error on just one of its own readings.
        contest: The same for the explanations of one conflict in one snapshot.
    """

    hypothesis: Hypothesis
    saving: float
    lead: float
    is_testable: bool = True
    is_named: bool = False
    is_winner: bool = False
    is_sure: bool = False
    is_hint: bool = False
    explains: tuple[int, ...] = ()
    meter: int = -1
    over_meter: float = np.inf
    over_one_row: float = np.inf
    contest: int = -1


def votes_of(estimate: Estimate) -> Iterator[Vote]:
    """Yield a vote for each verdict of a successful estimate, and for each tap that stands out."""
    best = estimate.likeliest
    if not best.options.refines or best.threshold == np.inf:
        return
    votes = [vote for verdict in estimate.verdicts for vote in _of_verdict(estimate, verdict)]
    named = {vote.hypothesis.key for vote in votes}
    votes += [vote for vote in _hints(screen_of(best)) if vote.hypothesis.key not in named]
    for vote in votes:
        is_open = vote.is_testable and not vote.is_sure
        yield _beside_meter(vote, screen_as_read(best)) if is_open else vote


def votes_on(estimate: Estimate, hypotheses: Sequence[Hypothesis]) -> Iterator[Vote]:
    """Yield the linear test of hypotheses that other snapshots have found."""
    screen = screen_of(estimate.likeliest)
    testable = [each for each in hypotheses if each.effect(screen.snapshot)]
    for hypothesis, saving in zip(testable, _savings(screen, testable).tolist(), strict=True):
        lead = min(saving, hypothesis.penalty - PRIORS.ambiguous_within)  # or it had been named
        yield _beside_meter(Vote(hypothesis, max(saving, -screen.worth), lead), screen)


def _of_verdict(estimate: Estimate, verdict: Verdict) -> Iterator[Vote]:
    """A stale substation is left out: in a series, its values show whether they stand."""
    hypothesis, probability, is_winner, _, rivals = verdict
    screen, is_sure = screen_as_read(estimate.likeliest), is_winner and not rivals
    if isinstance(hypothesis, Stale | FreeTap) or (
        hypothesis.remodels and not hypothesis.is_model_error
    ):
        return
    if hypothesis.is_model_error and not hypothesis.is_editable:
        yield Vote(hypothesis, _BEYOND_DOUBT, 0.0, False, True, is_winner, is_sure)
        return
    is_testable = hypothesis.effect(screen.snapshot) is not None
    margin = float(2 * logit(np.clip(probability, _LEAST_DOUBT, 1 - _LEAST_DOUBT)))
    saving, explains = hypothesis.penalty + margin, tuple[int, ...]()
    if is_testable:
        effects = _effects(screen, [hypothesis])
        saving = max(saving, float(screen.savings(effects)[0]))
        explains = screen.model.readings_at(effects.indices[screen.fit.rejected[effects.indices]])
    if is_winner and hypothesis.is_model_error and estimate.best is not estimate.likeliest:
        explains = (*explains, *estimate.explained_by(hypothesis).tolist())
    winner = hypothesis if is_winner else rivals[0]
    contest = next((k for k, each in enumerate(estimate.verdicts) if each.hypothesis == winner), -1)
    lead = hypothesis.penalty + min(margin, 0.0) * (not is_winner)
    yield Vote(
        hypothesis,
        saving,
        lead,
        is_testable,
        True,
        is_winner,
        is_sure,
        explains=explains,
        meter=_likeliest_bad(estimate) if is_winner and None in rivals else -1,
        over_meter=margin / 2 if is_winner and None in rivals else np.inf,
        contest=contest,
    )
    if is_testable and len(forms := _forms(hypothesis, screen)) > 1:
        present, *savings = _savings(screen, forms).tolist()
        for form, change in zip(forms[1:], np.subtract(savings, present).tolist(), strict=True):
            yield Vote(
                form,
                max(saving + change, -screen.worth),
                lead + change,
                explains=explains,
                contest=contest,
            )


def _likeliest_bad(estimate: Estimate) -> int:
    """Return the reading that is most likely bad, among those that are kept."""
    source, is_kept = estimate.best.model.source, ~estimate.best.fit.rejected
    return int(source[np.argmax((estimate.blame.probability * is_kept)[: len(source)])])


def _hints(screen: Screen) -> Iterator[Vote]:
    for hint in taps.hints(screen):
        savings = _savings(screen, forms := _forms(hint, screen))
        for form, saving in zip(forms, savings.tolist(), strict=True) if savings.max() > 0 else ():
            yield Vote(form, max(saving, -screen.worth), saving, is_hint=True)


def _forms(hypothesis: Hypothesis, screen: Screen) -> list[Hypothesis]:
    """Return it with the forms, such as tap positions, between which the series has to choose."""
    variants = hypothesis.variants(screen.snapshot.as_read)
    return [hypothesis, *(each for each in variants if each.form != hypothesis.form)]


def _effects(screen: Screen, hypotheses: list[Hypothesis]) -> sp.csr_array:
    snapshot = screen.snapshot
    return screen.of_changes([each.effect(snapshot) or each.on(snapshot) for each in hypotheses])


def _savings(screen: Screen, hypotheses: list[Hypothesis]) -> Floats:
    return screen.savings(_effects(screen, hypotheses)) if hypotheses else np.zeros(0)


def _beside_meter(vote: Vote, screen: Screen) -> Vote:
    """Add the lead over one wrong device, which can pass for anything else all along a series."""
    hypothesis, gain, source = vote.hypothesis, screen.gain, screen.model.source
    effects = _effects(screen, [hypothesis])
    devices = origin_of(screen.model).readings.devices[source]
    variance = (1 - gain.weights * gain.row_variances).clip(LEAST_VARIANCE)
    shown = gain.weights * gain.unexplained(effects.toarray()[0]) ** 2 / variance
    shown = (shown * screen.snapshot.readings)[: len(source)]
    if not isinstance(hypothesis, Swapped):
        shown[np.isin(source, hypothesis.readings)] = 0.0
    rows = np.flatnonzero(devices == devices[shown.argmax()])
    terms = np.minimum(screen.fit.normalised[rows] ** 2, screen.worth)
    if not hypothesis.is_model_error and effects.nnz:  # one wrong reading can pass for its device
        each = screen.of_groups(np.arange(effects.nnz), effects.indices, effects.data, effects.nnz)
        vote = replace(
            vote, over_one_row=float(screen.savings(effects)[0] - screen.savings(each).max())
        )
    if vote.meter >= 0:  # the search itself has found that reading to be a rival
        return vote
    lead = vote.saving - float(np.sum((terms - 1).clip(0.0)))
    return replace(vote, meter=int(source[shown.argmax()]), over_meter=lead)
