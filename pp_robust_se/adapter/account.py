"""The account of every reading: res_measurement_est, and the report's line for each error."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Ints
from ..bad_data.causes import CAUSES
from ..errors import listing
from ..findings import Finding
from ..metering.observability import NO_CURRENT, undetermined_rows
from ..method.estimate import Estimate
from ..model.quantities import QUANTITIES, Kind
from ..report.document import Section
from ..report.snapshot import BadMeter, of_bad_meters
from ..report.words import amount
from .internals import Net
from .labels import name_of
from .origin import origin_of
from .results import ReadingResults
from .table import KINDS, LABELS, SIDES_READ, TABLES, Readings, names_in

_SHOWN = 10  # errors of the meters in a report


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


def bad_meters(estimate: Estimate, account: ReadingResults) -> Section:
    """Return the worst errors of the meters, for a report."""
    origin = origin_of(estimate.best.model)
    readings = replace(origin.readings, value=estimate.best.snapshot.values)
    error = np.arange(len(account.bad))
    for each in estimate.meter_errors:
        error[list(each.readings)] = each.readings[0]
    bad = np.flatnonzero(account.bad)
    bad = bad[np.argsort(-account.normalized_residual[bad])]
    bad = bad[
        np.array([not reason.startswith("model error") for reason in account.reason[bad]], bool)
    ]
    worst_first = [*dict.fromkeys(error[bad].tolist())]
    shown = [bad[error[bad] == first].tolist() for first in worst_first[:_SHOWN]]
    places = places_of(origin.grid.net, readings, np.array([rows[0] for rows in shown], int))
    meters = []
    for place, (row, *others) in zip(places, shown, strict=True):
        group, (scale, unit) = account.ambiguity_group[row], unit_of(readings, row)
        is_rival = (account.ambiguity_group == group) & ~account.bad & (error != error[row])
        values = scale * readings.value[row], scale * account.value_est[row]
        rows = readings.index[others], readings.index[is_rival & (group >= 0)]
        meters.append(BadMeter(place, *values, unit, account.reason[row], *rows))
    return of_bad_meters(meters, len(worst_first) - len(meters))


def unit_of(readings: Readings, row: int) -> tuple[float, str]:
    """Return the factor from a reading's own unit to pandapower's, and the name of that."""
    return float(readings.scale[row]), QUANTITIES[Kind(readings.kind[row])].unit


def places_of(net: Net, readings: Readings, rows: Ints) -> list[str]:
    """Each reading's row, name and place, for a sentence."""
    return [
        f"row {label}{f' ({name})' if name else ''}, {site}"
        for label, name, site in _described(net, readings, rows, with_names=True)
    ]


def short_labels(net: Net, readings: Readings, rows: Ints) -> list[str]:
    """The same for a picture."""
    return [f"{name or label}: {site}" for label, name, site in _described(net, readings, rows)]


def _described(
    net: Net, readings: Readings, rows: Ints, with_names: bool = False
) -> Iterator[tuple[Any, str, str]]:
    names, labels = names_in(net.measurement, rows), readings.index.to_numpy()[rows].tolist()
    indices = {k: net[TABLES[k]].index.to_numpy() for k in {*readings.table[rows].tolist()}}
    columns = readings.kind, readings.table, readings.position, readings.side, readings.label
    for label, name, (kind, k, position, side, phase) in zip(
        labels, names, np.transpose([column[rows] for column in columns]).tolist(), strict=True
    ):
        table, element = TABLES[k], indices[k][position]
        end = SIDES_READ[table][side] if table in SIDES_READ else ""
        place = f"{table} {element} ({end})" if end else f"{table} {element}"
        site = f"{KINDS[kind]} at {name_of(net, table, element, end) if with_names else place}"
        yield label, name, f"{site}, phase {LABELS[phase]}" if phase >= 0 else site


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
    scale, unit = unit_of(origin.readings, rows[0])
    message = (
        f"Check the switches and in_service at {place}. That meter reads "
        f"{amount(scale * best.snapshot.values[rows[0]], unit)}, but the model has its "
        f"place dead.{others}"
    )
    return [Finding("alive_but_dead", message)]
