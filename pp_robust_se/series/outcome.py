"""One snapshot of a series, as a worker returns it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..adapter.account import account_of
from ..adapter.results import ReadingResults
from ..adapter.table import Readings
from ..adapter.violations import violations_of
from ..arrays import Floats, Ints
from ..bad_data.causes import CAUSES, FROZEN
from ..errors import WARNING_FILTERS, UnobservableError
from ..findings import Finding, Status
from ..hypotheses import families, splits
from ..hypotheses.hypothesis import Hypothesis
from ..method.estimate import Estimate
from ..method.estimator import Estimator
from .corrections import corrected
from .outputs import Output, outputs_of
from .votes import Vote, votes_of, votes_on


class Request(NamedTuple):
    outputs: list[Output]
    known: Sequence[Hypothesis] = ()  # those of the model are in the grid already
    trusted: Sequence[tuple] = ()  # the keys of hypotheses that are not considered


class Outcome(NamedTuple):
    status: Status
    message: str = ""
    voltages: Floats | None = None  # buses × (angle, magnitude)
    residuals: Floats | None = None  # by row of net.measurement, as read; NaN where not used
    causes: Ints | None = None
    findings: Sequence[Finding] = ()  # those that are no events
    votes: Sequence[Vote] = ()
    outputs: Sequence[np.ndarray] = ()
    tolerance: float = 0.0
    violations: Sequence[tuple] = ()
    noise: Floats | float = 1.0  # the factor on each type's std_dev


def estimate_snapshot(estimator: Estimator, readings: Readings, request: Request) -> Outcome:
    values, changed = corrected(readings.value, readings, request.known)
    tables = {table for table, _ in request.outputs}
    try:
        estimate = estimator.estimate(values, admits=lambda each: each.key not in request.trusted)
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
        verdicts = [each for each in estimate.verdicts if not each.hypothesis.is_model_error]
        findings = [each for verdict in verdicts for each in verdict.findings(model.origin.name)]
    return Outcome(
        status=estimate.status,
        voltages=model.on_buses(estimate.best.voltages),
        residuals=residuals,
        causes=causes,
        findings=findings + estimate.findings,
        votes=[*votes_of(estimate)],
        outputs=outputs,
        tolerance=model.tolerance,
        violations=violations,
        noise=estimate.best.snapshot.noise,
    )


def without_search(
    estimator: Estimator, values: Floats, known: Sequence[Hypothesis]
) -> Estimate | None:
    """Return the estimate by single bad readings and conventions alone; None if it fails.

    The general ones among the `known` hypotheses are fitted too: their size changes with load.
    """
    chosen = families.READINGS._replace(other_models=families.CONVENTIONS)
    if keys := {each.key for each in known if each.is_general}:
        chosen = chosen._replace(everywhere=chosen.everywhere + families.GENERAL)
        chosen = chosen._replace(on_suspicion=(splits.offer,))
    try:
        estimate = estimator.estimate(
            values, chosen, lambda each: not each.is_general or each.key in keys, False
        )
    except UnobservableError:
        return None
    return estimate if estimate.status is Status.SUCCESS else None


def weigh_hypotheses(
    estimator: Estimator, readings: Readings, given: tuple[Request, list[Hypothesis]]
) -> list[Vote]:
    """Return what a snapshot says of the hypotheses that others have found; nothing if it fails."""
    known = given[0].known
    estimate = without_search(estimator, corrected(readings.value, readings, known)[0], known)
    return [*votes_on(estimate, given[1])] if estimate else []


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
