"""The account of every reading: res_measurement_est, and the report's line for each fault."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Ints
from ..errors import listing
from ..faults import causes
from ..faults.causes import CAUSES
from ..faults.devices import Stale, Swapped, WrongRatio
from ..metering.observability import NO_CURRENT, undetermined_rows
from ..model.sequences import PHASES
from ..result import SHOWN
from .grid import SIDES
from .internals import Net
from .labels import bus_of_node
from .net_estimate import NetEstimate
from .results import ReadingResults
from .table import KINDS, TABLES, Readings, names_in

_ACTIONS = {
    causes.REVERSED: "Reverse",
    causes.TOO_LARGE: "Correct the unit of",
    causes.TOO_SMALL: "Correct the unit of",
    causes.IN_KV: "Correct the unit of",
    causes.DEAD: "Restore",
    causes.WRONG_RATIO: "Correct the ratio of",
    causes.SWAPPED: "Swap back",
    causes.STALE: "Restore the link to",
    causes.WRONG_PHASE: "Correct the phase of",
}


def account_of(estimate: NetEstimate) -> ReadingResults:
    solution, readings = estimate.solution, estimate.readings
    model, evidence = solution.model, solution.evidence
    source, rows = model.source, slice(len(model.source))
    used, per_unit = evidence.problem.active[rows], model.meters.per_unit[rows]
    account = ReadingResults.before_estimate(estimate.grid, readings, source)
    account.skip(source[solution.snapshot.no_current[rows]], NO_CURRENT)
    account.skip(source[~used], "depends on a voltage or power that is unobservable")

    # A meter against another reference should read what is estimated in that reference.
    should_read = solution.estimates + solution.reference_offsets
    known = np.where(undetermined_rows(solution.snapshot.observable), np.nan, should_read)[rows]
    values = np.where(np.isfinite(readings.value), readings.value, np.nan)[source] * per_unit
    residuals = model.function.difference(
        np.append(values, should_read[len(source) :]), should_read
    )
    account.value_est[source] = known / per_unit
    account.residual[source] = np.where(np.isnan(known), np.nan, residuals[rows]) / per_unit
    account.normalized_residual[source[used]] = solution.normalised[rows][used]
    detectable = solution.threshold * evidence.detectable[rows] / np.abs(per_unit)
    account.detectable_error[source[used]] = np.where(
        solution.snapshot.readings[rows], detectable, np.inf
    )[used]
    account.bad[source] = bad = solution.causes[rows] >= 0
    account.critical[source] = evidence.critical[rows]
    account.ambiguity_group[source] = solution.groups[rows]
    account.reason[source[bad]] = np.array(CAUSES, object)[solution.causes[rows][bad]]
    _name_faults(estimate, account)
    return account


def _name_faults(estimate: NetEstimate, account: ReadingResults) -> None:
    solution, index = estimate.solution, estimate.readings.index
    for fault in solution.meter_faults:
        rows, reason = solution.model.source[fault.rows], CAUSES[fault.cause]
        reasons = np.full(len(rows), reason, object)
        if isinstance(fault, Swapped):
            reasons[:] = [
                f"{reason}, with row {row}" for row in index[np.roll(rows, len(rows) // 2)]
            ]
        elif isinstance(fault, WrongRatio):
            reasons[:] = f"{reason}, by a factor of {fault.factor(solution.evidence):.3g}"
        elif isinstance(fault, Stale):
            bus = bus_of_node(solution.model)[solution.model.function.terminal[fault.rows[0]]]
            reasons[:] = f"{reason}, at bus {bus}"
        named = account.bad[rows] | (fault.corrected is not None)
        account.reason[rows[named]] = reasons[named]
    for error in estimate.errors:
        if error.element_type and not error.is_applied and not error.others:
            where = f"{error.element_type} {error.element}"
            reason = f"model error at {where}: {error.kind.replace('_', ' ')}"
            account.reason[[row for row in error.explains if account.bad[row]]] = reason


def fault_lines(
    estimate: NetEstimate, account: ReadingResults
) -> tuple[list[tuple[str, str]], int]:
    """What to do and why, for the worst faults of the meters; and how many more there are."""
    solution, readings = estimate.solution, estimate.readings
    source = solution.model.source
    fault, cause = np.arange(len(account.bad)), np.zeros(len(account.bad), int)
    cause[source] = solution.causes[: len(source)]
    for rows in (source[own.rows] for own in solution.meter_faults):
        fault[rows] = rows[0]
    bad = np.flatnonzero(account.bad)
    bad = bad[np.argsort(-account.normalized_residual[bad])]
    bad = bad[np.array([not own.startswith("model error") for own in account.reason[bad]], bool)]
    worst_first = [*dict.fromkeys((of_bad := fault[bad]).tolist())]
    shown = [bad[of_bad == own].tolist() for own in worst_first[:SHOWN]]
    places = places_of(estimate.grid.net, readings, np.array([own[0] for own in shown], int))
    lines = []
    for place, (row, *others) in zip(places, shown, strict=True):
        what = f"{_ACTIONS.get(cause[row], 'Check')} {place}"
        what += f", with row {listing(readings.index[others], 4)}" if others else ""
        why = f"reads {readings.value[row]:.4g} for {account.value_est[row]:.4g}"
        why += f", {account.reason[row]}"
        group = account.ambiguity_group[row]
        alternatives = (account.ambiguity_group == group) & ~account.bad & (fault != fault[row])
        if group >= 0 and alternatives.any():
            why += f"; or else row {listing(readings.index[alternatives], 4)}"
        lines.append((what, why))
    return lines, len(worst_first) - len(lines)


def places_of(net: Net, readings: Readings, rows: Ints) -> list[str]:
    """Each reading's row, name and place, for a sentence."""
    return [
        f"row {label}{f' ({name})' if name else ''}, {site}"
        for label, name, site in _described(net, readings, rows)
    ]


def short_labels(net: Net, readings: Readings, rows: Ints) -> list[str]:
    """The same for a picture."""
    return [f"{name or label}: {site}" for label, name, site in _described(net, readings, rows)]


def _described(net: Net, readings: Readings, rows: Ints) -> Iterator[tuple[Any, str, str]]:
    names, labels = names_in(net.measurement, rows), readings.index.to_numpy()[rows].tolist()
    indices = {k: net[TABLES[k]].index.to_numpy() for k in {*readings.table[rows].tolist()}}
    columns = readings.kind, readings.table, readings.position, readings.side, readings.phase
    for label, name, (kind, k, position, side, phase) in zip(
        labels, names, np.transpose([own[rows] for own in columns]).tolist(), strict=True
    ):
        site = f"{KINDS[kind]} at {TABLES[k]} {indices[k][position]}"
        site += f" ({SIDES[TABLES[k]][side]})" if TABLES[k] in SIDES else ""
        yield label, name, site + f", phase {PHASES[phase]}" * (phase >= 0)
