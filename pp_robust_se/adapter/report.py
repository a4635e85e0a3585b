"""From a solution to what the user gets: the tables and the result."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats, wrap_angle
from ..errors import WARNING_FILTERS, listing
from ..findings import Finding, Status
from ..method.solution import Solution
from ..method.status import state_findings
from ..model.metered_network import Role
from ..result import EstimationResult
from .account import account_of, fault_lines
from .grid import Grid
from .internals import Net, empty_results
from .labels import as_measurements
from .net_estimate import NetEstimate
from .operating_point import OperatingPoint
from .results import ReadingResults, Tables, state_tables, std_table
from .table import Readings
from .three_phase import results as three_phase


def conclude(
    estimate: NetEstimate,
) -> tuple[EstimationResult, tuple[Tables, ReadingResults] | None]:
    """The result and, on success, the tables and the account of the readings."""
    solution, grid = estimate.solution, estimate.grid
    findings = [error.finding() for error in estimate.errors] + solution.findings
    if solution.status is not Status.SUCCESS:
        with WARNING_FILTERS:
            return _result(solution, grid, findings), None
    std = bus_std(estimate)  # it may take refits, which other threads need not wait for
    with WARNING_FILTERS:
        account = account_of(estimate)
        lines, unlisted = fault_lines(estimate, account)
        result = _result(solution, grid, findings + state_findings(solution, estimate.options))
        point = OperatingPoint.of(estimate) if grid.phases == 1 else None
        result = replace(result, _faults=lines, _unlisted=unlisted, _operating_point=point)
        return result, (estimate_tables(estimate) | uncertainty_tables(grid, std), account)


def estimate_tables(estimate: NetEstimate) -> Tables:
    """pandapower's own."""
    tables = three_phase.state_tables if estimate.grid.phases > 1 else state_tables
    return tables(estimate.grid, estimate.solution)


def bus_std(estimate: NetEstimate) -> Floats:
    """Buses × (angle, magnitude)."""
    solution, model = estimate.solution, estimate.solution.model
    voltages, spread = model.on_buses(solution.voltages), np.zeros((len(model.buses), 2))
    for other in estimate.other_voltages:  # each as likely right as not
        spread = np.fmax(spread, wrap_angle(other - voltages) ** 2 / 2)
    return np.sqrt(model.on_buses(solution.std) ** 2 + spread)


def uncertainty_tables(grid: Grid, std: Floats) -> Tables:
    if grid.phases > 1:
        return {three_phase.STD_TABLE: three_phase.std_table(grid.net, std)}
    return {"res_bus_std_est": std_table(grid.net, std)}


def no_tables(net: Net, phases: int) -> Tables:
    """Every result table, without rows."""
    account = {"res_measurement_est": ReadingResults.blank(0).table(pd.Index([], dtype=np.int64))}
    if phases > 1:
        return three_phase.empty_tables(net) | account
    return empty_results(net) | account | {"res_bus_std_est": std_table(net, np.empty((0, 2)))}


def _result(solution: Solution, grid: Grid, findings: list[Finding]) -> EstimationResult:
    if grid.phases > 1:
        names = ("res_bus_std_est", three_phase.STD_TABLE)
        findings = [replace(own, message=own.message.replace(*names)) for own in findings]
    result = EstimationResult(
        status=solution.status,
        message=solution.message,
        num_iterations=solution.end.iterations,
        objective_function_value=solution.objective,
        lam=solution.lam,
        noise_scale=solution.evidence.noise_scale,
        threshold=solution.threshold,
        model_tolerance=solution.tolerance,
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
    result: EstimationResult, readings: Readings, account: ReadingResults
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
    )
