"""The report of a series: limits first, then the model, the meters and the losses."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import listing
from .document import Document, Section
from .limits import Namer
from .words import amount, chance, counted, hours_of, moment, period

_SWITCHINGS = "really_open", "really_closed", "bus_split", "no_slack"
_MANY_STATIONS = 5  # an event of the meters at more stations than this takes one line
_MOST_POSITIONS, _MOST_TAPS = 8, 10  # that the line on routine tap moves names
_EVENTS = "the result's `events`"
_WHAT_METERS_DID = {
    "missing": "gave no value",
    "frozen": "stayed frozen",
    "dead": "read zero",
    "reversed": "had a reversed sign",
    "swapped": "had their bays swapped",
    "wrong_ratio": "had a wrong ratio",
    "wrong_clock": "had a wrong clock",
}


class Places(NamedTuple):
    """The net's names: of an element, and of a meter and its station, by its row."""

    element: Namer
    meter: Callable[[Hashable], str]
    station: Callable[[Hashable], str]


def of_series(
    success: pd.Series,
    failures: pd.DataFrame,
    events: pd.DataFrame,
    meters: pd.DataFrame,
    losses: pd.Series,
    limits: Section,
    places: Places,
) -> Document:
    """Return the report of the tables of a `SeriesResult`. The `losses` are in MW, by time."""
    headline, times = f"{success.sum()} of {len(success)} snapshots succeeded", success.index
    headline += f", {period(times[0], times[-1])}." if len(times) else "."
    if success.any() and not limits.rows:
        headline += " No limit was broken."
    sections = [
        limits,
        _of_failures(failures),
        of_model(events, len(success), places.element),
        of_meters(events, places),
        _of_scattered_flags(events, meters, places),
        _of_losses(losses),
    ]
    return Document("State estimate of a series", headline, sections)


def of_model(events: pd.DataFrame, snapshots: int, name: Namer) -> Section:
    """Switchings come first. The taps that moved, and were followed beyond doubt, take one line."""
    events = events[events.element_type != "measurement"]
    is_routine = (events.kind == "tap_position") & events.applied & ~events.ambiguous
    is_routine &= (events.snapshots < snapshots) & events.tap_pos.notna()
    is_routine &= is_routine.sum() > 1
    told = sorted(events[~is_routine].itertuples(), key=lambda event: event.kind not in _SWITCHINGS)
    rows = [(event.message, chance(event.probability)) for event in told]
    if is_routine.any():
        taps = [
            f"{name(*key)} to {listing((f'{at:g}' for at in own.tap_pos), _MOST_POSITIONS)}"
            for key, own in events[is_routine].groupby(["element_type", "element"], sort=False)
        ]
        said = "; ".join(taps[:_MOST_TAPS]) + ("; and others" if len(taps) > _MOST_TAPS else "")
        moves = (
            f"{is_routine.sum()} tap moves were not logged, and the results follow them: {said}."
        )
        rows.append((moves, chance(events.probability[is_routine].min())))
    title, columns = "Switchings and errors of the model", ("What happened", "Probability")
    return Section(title, columns, "{0} Probability: {1}.", rows, _EVENTS)


def of_meters(events: pd.DataFrame, places: Places) -> Section:
    """Each station takes one line, and those with the most readings lost come first."""
    by_station = defaultdict[str, list[tuple[Any, list]]](list)
    for event in events[events.element_type == "measurement"].itertuples():
        own = defaultdict(list)
        for row in event.measurements:
            own[places.station(row)].append(row)
        if len(own) > _MANY_STATIONS:
            by_station[f"{len(own)} stations at once"].append((event, event.measurements))
            continue
        for station, rows in own.items():
            by_station[station].append((event, rows))

    def lost(station: str) -> int:
        return sum(event.snapshots * len(rows) for event, rows in by_station[station])

    lines = [
        (station, " ".join(_at_one_station(by_station[station], places)))
        for station in sorted(by_station, key=lost, reverse=True)
    ]
    return Section(
        "Failed meters and gaps", ("Station", "What happened"), "{0}: {1}", lines, _EVENTS
    )


def _at_one_station(events: Sequence[tuple[Any, list]], places: Places) -> Iterator[str]:
    """Yield one sentence for each kind of event."""
    by_kind = defaultdict(list)
    for event, rows in events:
        by_kind[event.kind].append((event, rows))
    for kind, alike in by_kind.items():
        first, rows = alike[0][0], [*dict.fromkeys(row for _, own in alike for row in own)]
        if len(alike) == 1 and len(first.measurements) <= 4 and rows == first.measurements:
            yield first.message
            continue
        subject = f"{len(rows)} readings (row {listing(rows, 4)})"
        subject = f"The reading of {places.meter(rows[0])}" if len(rows) == 1 else subject
        what = _WHAT_METERS_DID.get(kind, "read wrong values")
        is_one_span = max(event.start for event, _ in alike) <= min(event.end for event, _ in alike)
        when = period(first.start, max(event.end for event, _ in alike))
        yield f"{subject} {what} {'' if is_one_span else 'at times '}{when}."


def _of_scattered_flags(events: pd.DataFrame, meters: pd.DataFrame, places: Places) -> Section:
    others = meters.drop([*{row for rows in events.measurements for row in rows}]).flagged
    if not others.any():
        return Section.of_sentences("", [])
    worst = f"{counted(others.max(), 'time')} for {places.meter(others.idxmax())}"
    sentence = f"A value was flagged {worst}."
    if (count := (others > 0).sum()) > 1:
        sentence = (
            f"Values of {count} meters were flagged, {others.sum()} in all, and at most {worst}. "
            "The result's `meters` has the others."
        )
    return Section.of_sentences("Single bad values", [sentence])


def _of_failures(failures: pd.DataFrame) -> Section:
    rows = [
        (listing(map(moment, alike.index), 5), message)
        for message, alike in failures.groupby("message", sort=False)
    ]
    title, rest = "Snapshots without an estimate", "the result's `failures`"
    return Section(title, ("When", "Why"), "{0}: {1}", rows, rest)


def _of_losses(losses: pd.Series) -> Section:
    if losses.isna().all():
        return Section.of_sentences("Losses", [])
    times, mean = losses.index, losses.mean()
    sentence = (
        f"The branches lost {amount(mean, 'MW')} on average, and at most "
        f"{amount(losses.max(), 'MW')} at {moment(times[np.nanargmax(losses)])}."
    )
    if np.isfinite(hours := hours_of(times[0], times[-1], len(times))):
        sentence += f" That is about {amount(mean * hours, 'MWh')} in {amount(hours, 'hours')}."
    return Section.of_sentences("Losses", [sentence])
