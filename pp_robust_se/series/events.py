"""The table of events: one row, in words, for each episode."""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapter.account import places_of
from ..adapter.internals import Net
from ..adapter.labels import name_of
from ..adapter.table import Readings
from ..arrays import Ints
from ..errors import listing
from ..hypotheses.hypothesis import Hypothesis, Words
from ..method.diagnosis import SURE
from ..report.words import amount, hours_of, moment, period
from .episodes import Episode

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
    "probability": float,
}


class Clock(NamedTuple):
    """The `times` of the snapshots with these `numbers`, among them the last one so far."""

    times: pd.Index
    numbers: Ints

    @classmethod
    def of(cls, times: pd.Index) -> "Clock":
        return cls(times, np.arange(len(times)))

    def at(self, numbers: Any) -> Any:
        return self.times[self.numbers.searchsorted(numbers)]


def in_order(episodes: list[Episode]) -> list[Episode]:
    """Return those that are to be told. The rival of a likelier episode is only named by that."""
    by_key = defaultdict(list)
    for episode in episodes:
        by_key[episode.hypothesis.key].append(episode)

    def has_lost(one: Episode) -> bool:
        others = (other for rival in one.rivals for other in by_key[rival.key])
        covering = (
            other for other in others if other.start <= one.start and other.stop >= one.stop
        )
        return any(other.probability > 2 * one.probability for other in covering)

    return sorted(
        (each for each in episodes if not has_lost(each)),
        key=lambda e: (e.start, not e.hypothesis.is_model_error, str(e.hypothesis.key)),
    )


def event_table(
    net: Net, readings: Readings, clock: Clock, episodes: list[Episode]
) -> pd.DataFrame:
    """Return a row for each episode, `in_order`."""
    episodes = in_order(episodes)
    named = [each for episode in episodes for each in (episode.hypothesis, *episode.rivals)]
    firsts = np.unique([each.readings[0] for each in named if each.readings]).astype(int)
    places = dict(zip(firsts.tolist(), places_of(net, readings, firsts), strict=True))
    words = partial(_words, net, readings.index, places)
    rows = [_row(each, _message(each, words, clock), readings.index) for each in episodes]
    columns = enumerate(_TYPES.items())
    table = pd.DataFrame(
        {name: pd.Series([row[k] for row in rows], dtype=to) for k, (name, to) in columns}
    )
    table.insert(0, "start", clock.at([episode.start for episode in episodes]))
    table.insert(1, "end", clock.at([episode.stop - 1 for episode in episodes]))
    return table


def _row(episode: Episode, message: str, index: pd.Index) -> list[Any]:
    error = episode.hypothesis
    rows = [] if error.is_model_error else index[list(error.readings)].tolist()
    place = (error.table, error.element) if error.table else (None, None)
    what = ("measurement", rows[0]) if rows else place
    state = len(episode.times), episode.is_applied, episode.probability < SURE
    sizes = map(error.sizes.get, ("tap_pos", "factor"))
    return [error.kind, *what, message, *state, *sizes, rows, episode.probability]


def _words(net: Net, index: pd.Index, places: dict[int, str], error: Hypothesis) -> Words:
    words = error.words(partial(name_of, net)) or Words("", "something else was amiss")
    if not error.is_of_meters:
        return words._replace(event=words.event or words.statement)
    if not error.readings:
        return words._replace(event="single readings were wrong")
    first, *others = error.readings
    more = f", with row {listing(index[others], 4)}," if others else ""
    return words._replace(event=f"{places[first]}{more} {words.event}")


def _message(episode: Episode, words: partial[Words], clock: Clock) -> str:
    error, (first, last) = episode.hypothesis, clock.at([episode.start, episode.stop - 1])
    when = period(first, last)
    if episode.stop > clock.numbers[-1] and len(episode.times) > 1:
        when = f"from {moment(first)} on" if episode.start else "throughout"
    action, _, event = words(error)
    message = f"{event[0].upper()}{event[1:]} {when}."

    if "p_mw" in error.sizes and np.isfinite(hours := hours_of(first, last, len(episode.times))):
        message += f" That is about {amount(error.sizes['p_mw'] * hours, 'MWh')}."
    if rivals := [*dict.fromkeys(words(rival).event for rival in episode.rivals)]:
        message += f" The readings fit about as well if {'; or if '.join(rivals[:3])}."
    elif not episode.is_applied:
        message += (
            f" The results do not allow for that{'' if error.is_model_error else ' throughout'}."
        )
    return message + (f" {action}." if error.is_model_error and not error.is_editable else "")
