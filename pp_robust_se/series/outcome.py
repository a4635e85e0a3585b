"""One snapshot of a series, as a worker returns it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..adapter.account import account_of
from ..adapter.answers import highest_loading, total_losses
from ..adapter.results import ReadingResults
from ..adapter.table import Readings
from ..adapter.violations import violations_of
from ..arrays import Floats, Ints
from ..bad_data.causes import CAUSES, FROZEN
from ..errors import WARNING_FILTERS, UnobservableError
from ..findings import Finding, Status
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.tolerance import Tolerance
from ..method.estimate import Estimate
from ..method.estimator import Estimator
from ..method.memory import Memory, Opinion
from ..method.opinions import memory_of, opinions_of
from ..report.limits import Violation
from .corrections import corrected
from .outputs import Output, outputs_of


class Request(NamedTuple):
    outputs: list[Output]
    known: Sequence[Hypothesis] = ()  # those of the model are in the grid already
    trusted: Sequence[tuple] = ()  # the keys of hypotheses that are not considered
    memory: Memory = Memory()
    asked: Sequence[Opinion] = ()  # the errors on which it must give an opinion


class Outcome(NamedTuple):
    status: Status
    message: str = ""
    voltages: Floats | None = None  # buses × (angle, magnitude)
    residuals: Floats | None = None  # by row of net.measurement, as read; NaN where not used
    causes: Ints | None = None
    findings: Sequence[Finding] = ()  # those that are no events
    opinions: Sequence[Opinion] = ()
    memory: Memory | None = None  # for the next snapshot
    outputs: Sequence[np.ndarray] = ()
    tolerance: float = 0.0
    violations: Sequence[Violation] = ()
    totals: tuple[float, float, float] = (np.nan,) * 3  # losses, their std, and the highest loading
    noise: Floats | float = 1.0  # the factor on each type's std_dev


def estimate_under(
    estimator: Estimator, readings: Readings, request: Request
) -> tuple[Estimate, Memory, Ints]:
    """Return the estimate, the memory it started from, and the cause of each corrected value."""
    values, changed = corrected(readings.value, readings, request.known)
    settled = {*request.trusted, *(each.key for each in request.known)}
    memory = request.memory.asking(request.asked).only(lambda each: each.key not in settled)
    estimate = estimator.estimate(
        values, admits=lambda each: each.key not in request.trusted, memory=memory
    )
    return estimate, memory, changed


def estimate_snapshot(estimator: Estimator, readings: Readings, request: Request) -> Outcome:
    tables = {table for table, _ in request.outputs}
    try:
        estimate, memory, changed = estimate_under(estimator, readings, request)
    except UnobservableError as error:
        return Outcome(Status.UNOBSERVABLE, str(error))
    if estimate.status is not Status.SUCCESS:
        return Outcome(estimate.status, estimate.message)
    model, (residuals, causes) = estimate.best.model, _by_reading(estimate, readings, changed)
    with WARNING_FILTERS:
        account = None
        if "res_measurement_est" in tables:
            account = _account(estimate, readings, changed, residuals, causes)
        outputs = outputs_of(estimate, account, request.outputs)
        violations = violations_of(estimate)
        totals = (*total_losses(estimate), highest_loading(estimate))
        verdicts = [each for each in estimate.verdicts if not _is_told_otherwise(each.hypothesis)]
        findings = [each for verdict in verdicts for each in verdict.findings(model.origin.name)]
    searches = estimator.options.searches
    opinions = opinions_of(estimate, memory) if searches else []
    return Outcome(
        status=estimate.status,
        voltages=model.on_buses(estimate.best.voltages),
        residuals=residuals,
        causes=causes,
        findings=findings + estimate.findings,
        opinions=[o for o in opinions if o.is_chosen or o.hypothesis.key not in request.trusted],
        memory=memory_of(estimate, opinions) if searches else None,
        outputs=outputs,
        tolerance=model.tolerance,
        violations=violations,
        totals=totals,
        noise=estimate.best.snapshot.noise,
    )


def _is_told_otherwise(error: Hypothesis) -> bool:
    """An error of the model is an event, and a series states one tolerance for all snapshots."""
    return error.is_model_error or isinstance(error, Tolerance)


def _by_reading(estimate: Estimate, as_read: Readings, changed: Ints) -> tuple[Floats, Ints]:
    """Return the residuals and the causes. A reading that was left out for its error is bad."""
    best, model = estimate.best, estimate.best.model
    source, count, per_unit = model.source, len(model.source), model.meters.per_unit
    values, is_changed = best.snapshot.as_read.problem.values.copy(), changed[source] >= 0
    rows = np.flatnonzero(is_changed)
    values[rows] = as_read.value[source[rows]] * per_unit[rows]
    gaps = model.function.difference(values, best.true_values)
    is_used = best.fit.problem.active[:count] | is_changed
    residuals, causes = np.full(len(changed), np.nan), np.full(len(changed), -1, np.int8)
    residuals[source] = np.where(is_used, (gaps / per_unit)[:count], np.nan)
    causes[source] = estimate.causes[:count]
    is_off = np.abs(residuals) > best.threshold * best.snapshot.noise[as_read.kind] * as_read.std
    is_bad = (changed >= 0) & (np.isnan(best.snapshot.values) | (changed == FROZEN) | is_off)
    return residuals, np.where(is_bad & ~np.isnan(residuals), changed, causes)


def _account(
    estimate: Estimate, as_read: Readings, changed: Ints, residuals: Floats, causes: Ints
) -> ReadingResults:
    account, rows = account_of(estimate), (changed >= 0) & ~np.isnan(residuals)
    account.residual[rows] = np.where(np.isnan(account.value_est), np.nan, residuals)[rows]
    account.normalized_residual[rows] = np.abs(account.residual[rows]) / as_read.std[rows]
    account.bad[rows], account.skipped[rows] = causes[rows] >= 0, False
    account.reason[rows] = np.array(CAUSES, object)[np.maximum(changed, causes)[rows]]
    return account
