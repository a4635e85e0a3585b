"""From a solution to what the user gets: an account of every reading, the tables, the result."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import listing
from ..faults.causes import CAUSES
from ..findings import Finding, Status
from ..metering.observability import NO_CURRENT, undetermined_busbars, undetermined_rows
from ..method.solution import Solution
from ..method.status import state_findings
from ..model.metered_network import Role
from ..options import Options
from ..result import SHOWN, EstimationResult
from .grid import Grid
from .internals import Net
from .labels import as_measurements
from .results import ReadingResults, Tables, state_tables, std_table
from .table import Readings, tidy_table


def conclude(
    grid: Grid,
    readings: Readings,
    options: Options,
    solution: Solution,
    explained: list[tuple[Finding, list[int]]],
) -> tuple[EstimationResult, tuple[Tables, ReadingResults] | None]:
    """The result and, on success, the tables and the account of the readings."""
    findings = [finding for finding, _ in explained] + solution.findings
    if solution.status is not Status.SUCCESS:
        return _result(solution, grid, findings), None
    account = _account(solution, grid, readings)
    for finding, rows in explained:
        if finding.element_type:
            rows = [row for row in rows if account.bad[row]]
            cause = finding.kind.replace("_", " ")
            account.reason[rows] = (
                f"model error at {finding.element_type} {finding.element}: {cause}"
            )
    result = _result(solution, grid, findings + state_findings(solution, options))
    return result, (_tables(solution, grid), account)


def _account(solution: Solution, grid: Grid, readings: Readings) -> ReadingResults:
    model, evidence = solution.model, solution.evidence
    source, rows = model.source, slice(len(model.source))
    account = ReadingResults.before_estimate(grid, readings, source)
    account.skip(source[solution.snapshot.no_current[rows]], NO_CURRENT)
    account.skip(
        source[~evidence.problem.active[rows]], "depends on a voltage or power that is unobservable"
    )

    known = np.where(undetermined_rows(solution.snapshot.observable), np.nan, solution.estimates)[
        rows
    ]
    per_unit, used = model.meters.per_unit[rows], evidence.problem.active[rows]
    values = np.where(np.isfinite(readings.value), readings.value, np.nan)[source] * per_unit
    residuals = model.function.difference(
        np.append(values, solution.estimates[len(source) :]), solution.estimates
    )
    account.value_est[source] = known / per_unit
    account.residual[source] = np.where(np.isnan(known), np.nan, residuals[rows]) / per_unit
    account.normalized_residual[source[used]] = (
        evidence.normalised[rows][used] / evidence.noise_scale
    )
    account.bad[source] = bad = evidence.rejected[rows]
    account.critical[source] = evidence.critical[rows]
    account.ambiguity_group[source] = solution.groups[rows]
    account.reason[source[bad]] = np.array(CAUSES, object)[solution.causes[rows][bad]]
    return account


def _tables(solution: Solution, grid: Grid) -> Tables:
    model, observable = solution.model, solution.snapshot.observable
    tables = state_tables(
        grid, model, solution.x, observable.unobservable, undetermined_busbars(model, observable)
    )
    return tables | {"res_bus_std_est": std_table(grid.net, model.on_buses(solution.std))}


def _result(solution: Solution, grid: Grid, findings: list[Finding]) -> EstimationResult:
    result = EstimationResult(
        status=solution.status,
        message=solution.message,
        num_iterations=solution.end.iterations,
        objective_function_value=solution.objective,
        lam=solution.lam,
        noise_scale=solution.evidence.noise_scale,
        threshold=solution.threshold,
        findings=findings,
    )
    is_added = solution.model.meters.role == Role.GUESS
    guesses = np.flatnonzero(is_added & solution.fit.problem.active)
    if not result or not len(guesses):
        return result
    table = as_measurements(grid, solution.model, guesses, "pseudo", solution.model.meters.std)
    meters, vm = solution.model.meters, solution.voltages[solution.model.function.terminal, 1]
    left_out = (meters.shunt * vm**2 / meters.per_unit)[guesses]
    table["value"] += left_out
    table["value_est"] = (solution.estimates / meters.per_unit)[guesses] + left_out
    return replace(result, pseudo_measurements=table)


def with_account(
    result: EstimationResult, net: Net, readings: Readings, account: ReadingResults
) -> EstimationResult:
    """The result, completed with the flags and with a finding on any skipped readings."""
    findings = list(result.findings)
    if account.skipped.any():
        reasons = dict.fromkeys(account.reason[account.skipped])
        details = "; ".join(
            f"{reason} in row {listing(readings.index[account.reason == reason], 5)}"
            for reason in reasons
        )
        message = (
            f"{account.skipped.sum()} of {len(account.skipped)} readings were skipped: {details}. "
            "See net.res_measurement_est."
        )
        findings.append(Finding("skipped", message))
    counts = {
        "in all": len(account.bad),
        "bad": account.bad.sum(),
        "skipped": account.skipped.sum(),
        "critical": account.critical.sum(),
        "ambiguous": (account.ambiguity_group >= 0).sum(),
        "pseudo-measurements added": len(result.pseudo_measurements),
    }
    return replace(
        result,
        bad=readings.index[account.bad].tolist(),
        findings=findings,
        _counts={name: int(count) for name, count in counts.items()},
        _suspects=_worst(net, readings, account),
    )


def _worst(net: Net, readings: Readings, account: ReadingResults) -> list[tuple[str, str]]:
    bad = np.flatnonzero(account.bad)
    worst = bad[np.argsort(-account.normalized_residual[bad])[:SHOWN]]
    if not len(worst):
        return []
    names, lines = net.measurement.get("name"), []
    table = tidy_table(net, readings, worst)
    sites = zip(table.measurement_type, table.element_type, table.element, table.side, strict=True)
    for row, (kind, element_type, element, side) in zip(worst, sites, strict=True):
        name = None if names is None else names.iloc[row]
        is_named = pd.api.types.is_scalar(name) and pd.notna(name) and name != ""
        where = f"row {readings.index[row]}" + (f" ({name})" if is_named else "")
        where += f", {kind} at {element_type} {element}" + (f" ({side})" if side else "")
        what = f"reads {readings.value[row]:.4g} for {account.value_est[row]:.4g}, "
        what += account.reason[row]
        group = account.ambiguity_group[row]
        alternatives = (account.ambiguity_group == group) & ~account.bad
        if group >= 0 and alternatives.any():
            what += f"; or else row {listing(readings.index[alternatives], 4)}"
        lines.append((where, what))
    return lines
