"""The account of every reading: res_measurement_est, and the report's line for each error."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Ints
from ..bad_data import causes
from ..bad_data.causes import CAUSES
from ..errors import listing
from ..findings import Finding
from ..metering.observability import NO_CURRENT, undetermined_rows
from ..method.estimate import Estimate
from ..result import SHOWN
from .internals import Net
from .origin import origin_of
from .results import ReadingResults
from .table import KINDS, LABELS, SIDES_READ, TABLES, Readings, names_in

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
    causes.WRONG_CLOCK: "Correct the clock of",
}


def account_of(estimate: Estimate) -> ReadingResults:
    best, origin = estimate.best, origin_of(estimate.best.model)
    model = best.model
    fit = best.fit
    readings = replace(origin.readings, value=best.snapshot.values)
    source, rows, should_read = model.source, slice(len(model.source)), best.true_values
    used, per_unit = fit.problem.active[rows], model.meters.per_unit[rows]
    account = ReadingResults.before_estimate(origin.grid, readings, source)
    account.skip(source[best.snapshot.no_current[rows]], NO_CURRENT)
    account.skip(source[~used], "depends on a voltage or power that is unobservable")

    known = np.where(undetermined_rows(best.snapshot.observable), np.nan, should_read)[rows]
    values = np.where(np.isfinite(readings.value), readings.value, np.nan)[source] * per_unit
    residuals = model.function.difference(
        np.append(values, should_read[len(source) :]), should_read
    )
    account.value_est[source] = known / per_unit
    account.residual[source] = np.where(np.isnan(known), np.nan, residuals[rows]) / per_unit
    account.normalized_residual[source[used]] = estimate.normalised[rows][used]
    detectable = best.threshold * fit.detectable[rows] / np.abs(per_unit)
    detectable[~best.snapshot.readings[rows]] = np.inf
    account.detectable_error[source[used]] = detectable[used]
    account.bad[source] = bad = estimate.causes[rows] >= 0
    account.critical[source] = fit.critical[rows]
    account.ambiguity_group[source] = estimate.blame.group[rows]
    account.probability[source[used]] = estimate.blame.probability[rows][used]
    account.reason[source[bad]] = np.array(CAUSES, object)[estimate.causes[rows][bad]]

    for error in estimate.meter_errors:
        positions, reasons = np.array(error.readings), np.array(error.reasons(readings.index))
        named = account.bad[positions] | (not error.on(best.snapshot).only_excuses)
        account.reason[positions[named]] = reasons[named].tolist()
    for verdict in estimate.verdicts:
        if verdict.hypothesis.table and not verdict.is_applied and not verdict.rivals:
            explains = estimate.explained_by(verdict.hypothesis)
            where = origin.name(verdict.hypothesis.table, verdict.hypothesis.element)
            what = verdict.hypothesis.kind.replace("_", " ")
            account.reason[explains[account.bad[explains]]] = f"model error at {where}: {what}"
    return account


def report_lines(estimate: Estimate, account: ReadingResults) -> tuple[list[tuple[str, str]], int]:
    """Return what to do and why, for the worst meter errors; and how many more there are."""
    source, origin = estimate.best.model.source, origin_of(estimate.best.model)
    readings = replace(origin.readings, value=estimate.best.snapshot.values)
    error, cause = np.arange(len(account.bad)), np.zeros(len(account.bad), int)
    cause[source] = estimate.causes[: len(source)]
    for each in estimate.meter_errors:
        error[list(each.readings)] = each.readings[0]
    bad = np.flatnonzero(account.bad)
    bad = bad[np.argsort(-account.normalized_residual[bad])]
    bad = bad[
        np.array([not reason.startswith("model error") for reason in account.reason[bad]], bool)
    ]
    worst_first = [*dict.fromkeys(error[bad].tolist())]
    shown = [bad[error[bad] == first].tolist() for first in worst_first[:SHOWN]]
    places = places_of(origin.grid.net, readings, np.array([rows[0] for rows in shown], int))
    lines = []
    for place, (row, *others) in zip(places, shown, strict=True):
        what = f"{_ACTIONS.get(cause[row], 'Check')} {place}"
        what += f", with row {listing(readings.index[others], 4)}" if others else ""
        why = f"reads {readings.value[row]:.4g} for {account.value_est[row]:.4g}"
        why += f", {account.reason[row]}"
        group = account.ambiguity_group[row]
        alternatives = (account.ambiguity_group == group) & ~account.bad & (error != error[row])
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
    columns = readings.kind, readings.table, readings.position, readings.side, readings.label
    for label, name, (kind, k, position, side, phase) in zip(
        labels, names, np.transpose([column[rows] for column in columns]).tolist(), strict=True
    ):
        site = f"{KINDS[kind]} at {TABLES[k]} {indices[k][position]}"
        site += f" ({SIDES_READ[TABLES[k]][side]})" if TABLES[k] in SIDES_READ else ""
        yield label, name, site + f", phase {LABELS[phase]}" * (phase >= 0)


def contradictions(estimate: Estimate) -> list[Finding]:
    """Return a finding on the readings that are alive, on something that the tables have dead."""
    best, origin = estimate.best, origin_of(estimate.best.model)
    is_live = best.snapshot.live_on_dead(best.threshold)
    if estimate.likeliest is not best:  # the finding that is not applied tells of those
        is_live &= estimate.likeliest.snapshot.live_on_dead(best.threshold)
    if not len(rows := np.flatnonzero(is_live)):
        return []
    (place,) = places_of(origin.grid.net, origin.readings, rows[:1])
    others = (
        f" So it is for row {listing(origin.readings.index[rows[1:]], 5)}." if len(rows) > 1 else ""
    )
    message = (
        f"Check the switches and in_service at {place}. That meter reads "
        f"{best.snapshot.values[rows[0]]:.4g}, but the model has its place dead.{others}"
    )
    return [Finding("alive_but_dead", message)]
