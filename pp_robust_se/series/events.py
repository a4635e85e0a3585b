"""The table of events: one row, in words, for each episode of a fault."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.account import places_of
from ..arrays import Ints
from ..errors import listing
from ..faults import causes
from ..settings import SETTINGS
from .episodes import Episode
from .hypotheses import Hypothesis
from .recording import Recording
from .segmentation import least_cost, likeliest_stretches

_OF_METERS = {
    causes.REVERSED: ("reversed", "read with the sign reversed"),
    causes.DEAD: ("dead", "read zero"),
    causes.WRONG_RATIO: ("wrong_ratio", "had a wrong ratio"),
    causes.SWAPPED: ("swapped", "had two bays swapped"),
    causes.FROZEN: ("frozen", "stayed frozen at one value"),
}
_TYPES = {
    "kind": object,
    "element_type": object,
    "element": object,
    "message": object,
    "snapshots": int,
    "applied": bool,
    "ambiguous": bool,
    "tap_pos": float,
    "factor": float,
    "measurements": object,
}


def flagged_episodes(flags: Ints, known: list[Episode]) -> Iterator[Episode]:
    """Readings that are flagged too often for chance, and that no `known` episode accounts for.

    `flags` is time × reading: a cause, or −1.
    """
    snapshots = len(flags)
    counts = sum((row >= 0 for row in flags), np.zeros(flags.shape[1], int))
    rate = max(np.minimum(counts, np.quantile(counts, 0.9) + 1).mean() / max(snapshots, 1), 1e-3)
    share, price = SETTINGS.lasting_flags, 2 * np.log(max(flags.size, 1) / SETTINGS.false_alarm)
    saving, miss = 2 * np.log(share / rate), -2 * np.log(1 - share)
    price -= 2 * SETTINGS.edge_price  # which an episode that lasts throughout does not pay
    least = least_cost(price, snapshots - counts, miss)
    may_last = (counts >= SETTINGS.least_lasting) & (counts * max(saving, 0.0) > least)
    covered: dict[int, list[Episode]] = {}
    for episode in known:
        for row in episode.rows:
            covered.setdefault(row, []).append(episode)
    for row in np.flatnonzero(may_last).tolist():
        own = flags[:, row].copy()
        for episode in covered.get(row, ()):
            own[episode.start : episode.stop] = -1
        savings = {time: {row: saving} for time in np.flatnonzero(own >= 0).tolist()}
        for _, start, stop in likeliest_stretches(savings, {row: price}, snapshots, miss):
            flagged = start + np.flatnonzero(own[start:stop] >= 0)
            if len(flagged) >= SETTINGS.least_lasting:
                cause = int(np.bincount(own[flagged]).argmax())
                fault = Hypothesis(0.0, 0.0, 0.0, cause=cause, rows=(row,))
                yield Episode(fault, int(flagged[0]), int(flagged[-1]) + 1, is_applied=True)


def event_table(recording: Recording, episodes: list[Episode]) -> tuple[pd.DataFrame, list[range]]:
    """And the snapshots of each row."""
    episodes = sorted(episodes, key=lambda e: (e.start, e.fault.error is None, str(e.fault.site)))
    faults = [fault for episode in episodes for fault in (episode.fault, *episode.others)]
    firsts = np.unique([fault.rows[0] for fault in faults if fault.rows]).astype(int)
    places = dict(zip(firsts, places_of(recording.net, recording.readings, firsts), strict=True))
    rows, types = [_row(recording, episode, places) for episode in episodes], _TYPES.items()
    table = pd.DataFrame(
        {
            name: pd.Series([row[k] for row in rows], dtype=own)
            for k, (name, own) in enumerate(types)
        }
    )
    table.insert(0, "start", recording.times[[episode.start for episode in episodes]])
    table.insert(1, "end", recording.times[[episode.stop - 1 for episode in episodes]])
    return table, [episode.times for episode in episodes]


def _row(recording: Recording, episode: Episode, places: dict[int, str]) -> list[Any]:
    fault, index, times = episode.fault, recording.readings.index, recording.times
    first, last = _clock(times, episode.start), _clock(times, episode.stop - 1)
    when = f"at {first}" if len(episode.times) == 1 else f"from {first} to {last}"
    if episode.stop == len(times) and len(episode.times) > 1:
        when = f"from {first} on" if episode.start else "throughout"
    statement = _statement(fault, index, places)
    message = f"{statement[0].upper()}{statement[1:]} {when}."
    if others := [*dict.fromkeys(_statement(other, index, places) for other in episode.others)]:
        message += f" The readings fit about as well if {'; or if '.join(others[:3])}."
    elif not episode.is_applied:
        message += " The results do not allow for that" + " throughout" * (not fault.error) + "."
    what: tuple
    sizes: tuple
    if (error := fault.error) is None:
        kind = _OF_METERS.get(fault.cause, ("bad_reading",))[0]
        what, sizes = (kind, "measurement", index[fault.rows[0]]), (None, fault.factor)
    else:
        what, sizes = (error.kind, error.element_type, error.element), (error.tap_pos, error.factor)
        message += f" {error.action}." if error.edit is None else ""
    state = (len(episode.times), episode.is_applied, bool(others))
    return [*what, message, *state, *sizes, index[list(fault.rows)].tolist()]


def _statement(fault: Hypothesis, index: pd.Index, places: dict[int, str]) -> str:
    if (error := fault.error) is None:
        others = index[list(fault.rows[1:])]
        subject = places[fault.rows[0]] + (
            f", with row {listing(others, 4)}," if len(others) else ""
        )
        if fault.factor is not None:
            return f"{subject} read {fault.factor:.3g} times the true value"
        why = f" ({causes.CAUSES[fault.cause]})" * (fault.cause != causes.GROSS)
        return f"{subject} {_OF_METERS.get(fault.cause, ('', 'was wrong' + why))[1]}"
    if error.edit is None:
        return error.statement
    subject, (what, size) = f"{error.element_type} {error.element}", error.edit
    if error.kind == "tap_position":
        return f"{subject} was at {what.removesuffix('_pos')} {size:g}"
    if error.kind == "impedance":
        return f"{subject} had {size:.3g} times its impedance"
    if error.kind == "phase_shift":
        return f"{subject} had a further shift of {size:.3g}°"
    return f"{subject} was {what}" + ("" if size is None else f" at bus {size}")


def _clock(times: pd.Index, position: int) -> str:
    time = times[position]
    if not isinstance(time, pd.Timestamp):
        return f"snapshot {time}"
    return time.isoformat(" ", "seconds" if time.second else "minutes")
