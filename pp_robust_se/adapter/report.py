"""From an estimate to what the user gets: the tables and the result."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..errors import listing
from ..findings import Finding
from ..method.estimate import Estimate
from ..method.status import hidden_errors, noise_scales, overstated_noise
from ..model.metered_network import Role
from ..report import limits
from ..report.limits import Violation
from ..result import EstimationResult, loss_series, violation_table
from .account import account_of, bad_meters, contradictions
from .answers import answer_tables, no_answers, total_losses
from .grid import Grid
from .internals import Net, empty_results
from .labels import as_measurements, name_of
from .operating_point import OperatingPoint
from .origin import origin_of
from .results import ReadingResults, Tables, state_tables, std_table
from .table import Readings
from .tap_options import tap_tables
from .three_phase import results as three_phase
from .violations import violations_of


def report(estimate: Estimate) -> tuple[EstimationResult, tuple[Tables, ReadingResults] | None]:
    """Return the result and, on success, the tables and the account of the readings."""
    origin = origin_of(estimate.best.model)
    findings = [each for verdict in estimate.verdicts for each in verdict.findings(origin.name)]
    findings += estimate.findings + contradictions(estimate)
    result = _result(estimate, origin.grid, findings)
    if estimate.spread is None:
        return result, None
    account = account_of(estimate)
    result = replace(
        with_violations(result, origin.grid.net, violations_of(estimate)),
        losses=loss_series(*total_losses(estimate)),
        _bad_meters=bad_meters(estimate, account),
        _remarks=overstated_noise(estimate.best) + hidden_errors(estimate.best),
        _operating_point=OperatingPoint.of(estimate) if origin.grid.phases == 1 else None,
    )
    return result, (estimate_tables(estimate) | uncertainty_tables(estimate), account)


def estimate_tables(estimate: Estimate) -> Tables:
    """Return pandapower's own tables."""
    grid = origin_of(estimate.best.model).grid
    tables = (three_phase.state_tables if grid.phases > 1 else state_tables)(grid, estimate)
    return tables | tap_tables(grid.net, estimate)


def uncertainty_tables(estimate: Estimate) -> Tables:
    """Return the standard deviations, and the tables of the loads and generators."""
    assert estimate.spread is not None
    grid, std = origin_of(estimate.best.model).grid, estimate.spread.voltages
    if grid.phases > 1:
        return {three_phase.STD_TABLE: three_phase.std_table(grid.net, std)} | answer_tables(
            estimate
        )
    return {"res_bus_std_est": std_table(grid.net, std)} | answer_tables(estimate)


def no_tables(net: Net, phases: int) -> Tables:
    """Every result table, without rows."""
    account = {"res_measurement_est": ReadingResults.blank(0).table(pd.Index([], dtype=np.int64))}
    account |= no_answers(net, phases) | tap_tables(net, None)
    if phases > 1:
        return three_phase.empty_tables(net) | account
    return empty_results(net) | account | {"res_bus_std_est": std_table(net, np.empty((0, 2)))}


def _result(estimate: Estimate, grid: Grid, findings: list[Finding]) -> EstimationResult:
    if grid.phases > 1:
        names = ("res_bus_std_est", three_phase.STD_TABLE)
        findings = [
            replace(finding, message=finding.message.replace(*names)) for finding in findings
        ]
    best, model, meters = estimate.best, estimate.best.model, estimate.best.model.meters
    as_declared = (best.fit.iterate.point.residual * best.snapshot.noise_by_row)[
        best.fit.problem.noisy & ~best.fit.rejected
    ]
    scales = {kind.name.lower(): scale for kind, scale in noise_scales(best).items()}
    result = EstimationResult(
        status=estimate.status,
        message=estimate.message,
        num_iterations=best.end.iterations,
        objective_function_value=best.optimum[1]
        if best.optimum
        else float(as_declared @ as_declared),
        lam=best.lam,
        noise_scale=max(scales.values(), default=1.0),
        noise_scales=pd.Series(scales, dtype=float),
        threshold=best.threshold,
        model_tolerance=model.tolerance,
        findings=findings,
    )
    added = np.flatnonzero((meters.role == Role.PSEUDO) & best.fit.problem.active)
    if not result or not len(added):
        return result
    table = as_measurements(grid, model, added, "pseudo", meters.std)
    vm = best.voltages[model.function.terminal, 1]
    left_out = (meters.shunt * vm**2 / meters.per_unit)[added]
    table["value"] += left_out
    table["value_est"] = (best.true_values / meters.per_unit)[added] + left_out
    return replace(result, pseudo_measurements=table)


def with_violations(result: EstimationResult, net: Net, rows: list[Violation]) -> EstimationResult:
    """Return the result with these violations, in its table and in its report."""
    section = limits.of_snapshot(rows, partial(name_of, net))
    return replace(result, violations=violation_table(rows), _limits=section)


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
        "that no other reading checks": account.critical.sum(),
        "in doubt": (account.ambiguity_group >= 0).sum(),
        "pseudo-measurements added": len(result.pseudo_measurements),
    }
    return replace(
        result,
        bad=readings.index[account.bad].tolist(),
        findings=findings,
        _counts={name: int(count) for name, count in counts.items()},
    )
