"""The phases of single-phase meters, from the evidence of many snapshots together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..adapter.table import Readings
from ..adapter.three_phase.labels import single_phase_meters
from ..arrays import Floats
from ..bad_data.statistics import fails_chi2_test
from ..errors import WARNING_FILTERS, GridError, MeasurementError, UnobservableError
from ..findings import Status
from ..hypotheses.labels import MOST_METERS, LabelForm, penalties_of, plain_form, wrong_labels
from ..hypotheses.phases import WrongPhase
from ..method.estimator import Estimator
from ..priors import PRIORS
from .episodes import Episode
from .recording import Job, Recording

_SAMPLE = 24  # snapshots at least; with more meters, one for every two
_MOST_ROUNDS = 6  # a meter's voltage tells only once most of the others are right
_STAGE = "phases"


class Phasing(NamedTuple):
    recording: Recording  # with the meters and their loads on the phases that were found
    episodes: list[Episode]
    probability: Floats  # of each reading's phase; NaN unless it is that of a single-phase meter


def learn_phases(recording: Recording, is_asked: bool) -> Phasing:
    """Return the labels that fit best. Unless that `is_asked`, labels that fit are not tested."""
    readings, count = recording.readings, len(recording.times)
    as_given = Phasing(recording, [], np.full(len(readings.index), np.nan))
    if (
        readings.phases == 1
        or not count
        or not (is_asked or (recording.options.mend_model and recording.options.refines))
    ):
        return as_given
    with WARNING_FILTERS:
        meters = single_phase_meters(recording.net, readings)
    if len(meters.first) > MOST_METERS and (is_asked or (meters.recorded < 0).any()):
        raise MeasurementError(
            f"There are {len(meters.first)} single-phase meters, and the phases of at most "
            f"{MOST_METERS} can be found at once. Take the grid of one transformer at a time."
        )
    if not 0 < len(meters.first) <= MOST_METERS:
        return as_given
    recording = recording.with_phases(readings.phase)
    times = np.unique(np.linspace(0, count - 1, max(_SAMPLE, len(meters.first) // 2)).astype(int))
    phases, present, is_due = meters.present, recording, is_asked or bool(min(meters.recorded) < 0)
    penalties = penalties_of(meters, PRIORS.least_cost + PRIORS.wrong_phase)
    for _ in range(_MOST_ROUNDS):
        form, told = _pooled(present, times.tolist(), is_due)
        if 2 * told < len(times) and not (is_due and told):
            return as_given
        before, phases, is_due = phases, form.best(phases, penalties)[0], True
        if np.array_equal(before, phases):
            break
        present = recording.with_phases(meters.by_reading(phases, readings.phase))
    chances = softmax(-form.costs(phases, penalties) / 2, axis=1)[np.arange(len(phases)), phases]
    episodes = [
        Episode(each, 0, count, is_applied=True)
        for _, found in recording.run(_described, [0], lambda _: Job(details=phases), _STAGE, True)
        if not isinstance(found, GridError)
        for each in found
    ]
    settled = replace(
        present.readings,
        label=np.where(meters.of_reading >= 0, present.readings.phase, readings.label),
    )
    return Phasing(
        replace(present, readings=settled), episodes, np.append(chances, np.nan)[meters.of_reading]
    )


def _pooled(recording: Recording, times: list[int], is_due: bool) -> tuple[LabelForm, int]:
    """Return the sum of the snapshots' forms, and how many have given one."""
    plain = recording.with_options(algorithm="wls", lam="auto", eps=None, model_tolerance=0)
    total, count = LabelForm(np.zeros(1), np.zeros(1)), 0
    for _, form in plain.run(_evidence, times, lambda _: Job(details=is_due), _STAGE):
        if isinstance(form, LabelForm):
            total, count = total + form, count + 1
    return total, count


def _evidence(estimator: Estimator, readings: Readings, is_due: bool) -> LabelForm | None:
    """Return a snapshot's form, at the noise that it shows. So one with bad data has little say."""
    try:
        estimate = estimator.estimate(readings.value, with_uncertainty=False)
    except UnobservableError:
        return None
    fit, snapshot = estimate.best.fit, estimate.best.snapshot
    is_due = is_due or fails_chi2_test(fit.squares, snapshot.redundancy, PRIORS.false_alarm)
    if estimate.status is not Status.SUCCESS or not is_due:
        return None
    b, normal = plain_form(snapshot, fit, snapshot.model.origin.single_phase_meters)
    variance = max(fit.squares / max(snapshot.redundancy, 1), 1.0)
    return LabelForm(b / variance, normal / variance)


def _described(estimator: Estimator, readings: Readings, phases: np.ndarray) -> list[WrongPhase]:
    return wrong_labels(estimator.model, phases, 0.0)
