"""One snapshot of a series, as a worker returns it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..adapter.account import account_of
from ..adapter.estimation import NetEstimator
from ..adapter.net_estimate import NetEstimate
from ..adapter.results import ReadingResults
from ..adapter.table import Readings
from ..arrays import Floats, Ints
from ..errors import WARNING_FILTERS, UnobservableError
from ..faults.causes import CAUSES, FROZEN
from ..findings import Finding, Status
from ..method.status import state_findings
from .corrections import Correction, corrected
from .evidence import Evidence
from .hypotheses import Hypothesis
from .outputs import Output, outputs_of


class Request(NamedTuple):
    outputs: list[Output]
    corrections: Sequence[Correction] = ()
    trusted: Sequence[tuple[str, int]] = ()  # elements in which no fault is looked for


class Outcome(NamedTuple):
    status: Status
    message: str = ""
    voltages: Floats | None = None  # buses × (angle, magnitude)
    residuals: Floats | None = None  # by row of net.measurement, as read; NaN where not used
    causes: Ints | None = None
    findings: Sequence[Finding] = ()  # those that are no events
    hypotheses: Sequence[Hypothesis] = ()
    outputs: Sequence[np.ndarray] = ()
    tolerance: float = 0.0


def estimate_snapshot(estimator: NetEstimator, readings: Readings, request: Request) -> Outcome:
    values, changed = corrected(readings.value, readings, request.corrections)
    equipment = estimator.model.equipment
    trusted = [int(k) for element in request.trusted for k in equipment.branches_of(*element)]
    try:
        estimate = estimator.estimate(readings.with_values(values), trusted)
    except UnobservableError as error:
        return Outcome(Status.UNOBSERVABLE, str(error))
    solution = estimate.solution
    if solution.status is not Status.SUCCESS:
        return Outcome(solution.status, solution.message)
    residuals, causes = _by_reading(estimate, readings, changed)
    with WARNING_FILTERS:
        account = None
        if any(table == "res_measurement_est" for table, _ in request.outputs):
            account = _account(estimate, readings, changed, residuals, causes)
        outputs = outputs_of(estimate, account, request.outputs)
    return Outcome(
        status=solution.status,
        voltages=solution.model.on_buses(solution.voltages),
        residuals=residuals,
        causes=causes,
        findings=solution.findings + state_findings(solution, estimator.options),
        hypotheses=[*Evidence(estimate).found()],
        outputs=outputs,
        tolerance=solution.tolerance,
    )


def weigh_hypotheses(
    estimator: NetEstimator, readings: Readings, given: tuple[Request, list[Hypothesis]]
) -> list[Hypothesis]:
    """What a snapshot says of faults that others have found; nothing if it fails."""
    readings = readings.with_values(corrected(readings.value, readings, given[0].corrections)[0])
    solution = estimator.with_flags_alone(readings.value)
    if solution is None:
        return []
    return [
        *Evidence(NetEstimate(estimator.grid, readings, estimator.options, solution)).on(given[1])
    ]


def _by_reading(estimate: NetEstimate, as_read: Readings, changed: Ints) -> tuple[Floats, Ints]:
    """The residuals and the causes. A reading that was left out for its fault is bad."""
    solution, model = estimate.solution, estimate.solution.model
    source, count, per_unit = model.source, len(model.source), model.meters.per_unit
    values = solution.snapshot.as_read.problem.values.copy()
    is_changed = changed[source] >= 0
    rows = np.flatnonzero(is_changed)
    values[rows] = as_read.value[source[rows]] * per_unit[rows]
    gaps = model.function.difference(values - solution.reference_offsets, solution.estimates)
    is_used = solution.fit.problem.active[:count] | is_changed
    residuals, causes = np.full(len(changed), np.nan), np.full(len(changed), -1, np.int8)
    residuals[source] = np.where(is_used, (gaps / per_unit)[:count], np.nan)
    causes[source] = solution.causes[:count]
    is_off = np.abs(residuals) > solution.threshold * solution.evidence.noise_scale * as_read.std
    is_bad = (changed >= 0) & (np.isnan(estimate.readings.value) | (changed == FROZEN) | is_off)
    return residuals, np.where(is_bad & ~np.isnan(residuals), changed, causes)


def _account(
    estimate: NetEstimate, as_read: Readings, changed: Ints, residuals: Floats, causes: Ints
) -> ReadingResults:
    account, rows = account_of(estimate), (changed >= 0) & ~np.isnan(residuals)
    account.residual[rows] = np.where(np.isnan(account.value_est), np.nan, residuals)[rows]
    account.normalized_residual[rows] = np.abs(account.residual[rows]) / as_read.std[rows]
    account.bad[rows], account.skipped[rows] = causes[rows] >= 0, False
    account.reason[rows] = np.array(CAUSES, object)[np.maximum(changed, causes)[rows]]
    return account
