"""The table of events: one row, in words, for each episode."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.account import places_of
from ..adapter.labels import name_of
from ..arrays import Floats, Ints
from ..bad_data import causes
from ..errors import listing
from ..hypotheses.devices import Dead, MeterError, Reversed, Swapped
from ..hypotheses.hypothesis import Hypothesis, Namer, Words
from ..model.quantities import Kind
from ..priors import PRIORS
from .episodes import LEAST_LASTING, Episode
from .frozen import Frozen
from .recording import Recording
from .segmentation import EDGE_PENALTY, least_cost, likeliest_stretches

_LASTING_REJECTIONS = 0.7  # share of the snapshots in which a lasting error is rejected
_BY_CAUSE = {error.cause: error for error in (Reversed, Dead, Swapped, Frozen)}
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


@dataclass(frozen=True, kw_only=True)
class _OftenRejected(MeterError):
    usual_cause: int

    def words(self, name: Namer) -> Words:
        why = f" ({causes.CAUSES[self.usual_cause]})" * (self.usual_cause != causes.GROSS)
        return super().words(name)._replace(event=self.predicate + why)


@dataclass(frozen=True, kw_only=True)
class _MoreNoise(Hypothesis):
    kind = "noise"
    of: Kind
    factor: float

    def words(self, name: Namer) -> Words:
        event = f"the noise of {self.of.name.lower()} was {self.factor:.2g} times its std_dev"
        return Words("Check std_dev and the grid model", event)

    @property
    def sizes(self) -> dict[str, float]:
        return {"factor": self.factor}


def noise_episodes(noise: Floats, kinds: Ints) -> Iterator[Episode]:
    """Yield the stretches in which one of these types had more noise. `noise` is time × type."""
    for kind in map(Kind, np.unique(kinds[kinds >= 0])):
        scales, penalty = noise[:, kind], PRIORS.least_cost
        savings = {time: {kind: penalty} for time in np.flatnonzero(scales > 1).tolist()}
        for _, start, stop in likeliest_stretches(
            savings, {kind: penalty}, len(noise), penalty / 4
        ):
            if len(shown := scales[start:stop][scales[start:stop] > 1]) >= LEAST_LASTING:
                more = _MoreNoise(of=kind, factor=float(np.median(shown)))
                yield Episode(more, start, stop, is_applied=True)


def flagged_episodes(flags: Ints, known: list[Episode]) -> Iterator[Episode]:
    """Readings that are flagged too often for chance, and that no `known` episode accounts for.

    `flags` is time × reading: a cause, or −1.
    """
    snapshots = len(flags)
    counts = sum((row >= 0 for row in flags), np.zeros(flags.shape[1], int))
    rate = max(np.minimum(counts, np.quantile(counts, 0.9) + 1).mean() / max(snapshots, 1), 1e-3)
    share, penalty = _LASTING_REJECTIONS, 2 * np.log(max(flags.size, 1) / PRIORS.false_alarm)
    saving, miss = 2 * np.log(share / rate), -2 * np.log(1 - share)
    penalty -= 2 * EDGE_PENALTY  # which an episode that lasts throughout does not pay
    least = least_cost(penalty, snapshots - counts, miss)
    may_last = (counts >= LEAST_LASTING) & (counts * max(saving, 0.0) > least)
    covered: dict[int, list[Episode]] = {}
    for episode in known:
        for row in episode.rows:
            covered.setdefault(row, []).append(episode)
    for row in np.flatnonzero(may_last).tolist():
        of_meter = flags[:, row].copy()
        for episode in covered.get(row, ()):
            of_meter[episode.start : episode.stop] = -1
        savings = {time: {row: saving} for time in np.flatnonzero(of_meter >= 0).tolist()}
        for _, start, stop in likeliest_stretches(savings, {row: penalty}, snapshots, miss):
            flagged = start + np.flatnonzero(of_meter[start:stop] >= 0)
            if len(flagged) >= LEAST_LASTING:
                cause = int(np.bincount(of_meter[flagged]).argmax())
                error = _BY_CAUSE.get(cause, partial(_OftenRejected, usual_cause=cause))(
                    readings=(row,)
                )
                yield Episode(error, int(flagged[0]), int(flagged[-1]) + 1, is_applied=True)


def event_table(recording: Recording, episodes: list[Episode]) -> tuple[pd.DataFrame, list[range]]:
    """And the snapshots of each row."""
    episodes = sorted(
        episodes, key=lambda e: (e.start, not e.hypothesis.is_model_error, str(e.hypothesis.key))
    )
    named = [each for episode in episodes for each in (episode.hypothesis, *episode.rivals)]
    firsts = np.unique([each.readings[0] for each in named if each.readings]).astype(int)
    places = dict(zip(firsts, places_of(recording.net, recording.readings, firsts), strict=True))
    rows, types = [_row(recording, episode, places) for episode in episodes], _TYPES.items()
    table = pd.DataFrame(
        {
            name: pd.Series([row[k] for row in rows], dtype=dtype)
            for k, (name, dtype) in enumerate(types)
        }
    )
    table.insert(0, "start", recording.times[[episode.start for episode in episodes]])
    table.insert(1, "end", recording.times[[episode.stop - 1 for episode in episodes]])
    return table, [episode.times for episode in episodes]


def _row(recording: Recording, episode: Episode, places: dict[int, str]) -> list[Any]:
    hypothesis, index, times = episode.hypothesis, recording.readings.index, recording.times
    first, last = _clock(times, episode.start), _clock(times, episode.stop - 1)
    when = f"at {first}" if len(episode.times) == 1 else f"from {first} to {last}"
    if episode.stop == len(times) and len(episode.times) > 1:
        when = f"from {first} on" if episode.start else "throughout"

    def said(each: Hypothesis) -> Words:
        words = each.words(partial(name_of, recording.net))
        assert words is not None
        if each.is_model_error:
            return words._replace(event=words.event or words.statement)
        others = f", with row {listing(index[list(each.readings[1:])], 4)}," * (
            len(each.readings) > 1
        )
        return words._replace(event=f"{places[each.readings[0]]}{others} {words.event}")

    action, _, event = said(hypothesis)
    message, is_of_model = f"{event[0].upper()}{event[1:]} {when}.", hypothesis.is_model_error
    if rivals := [*dict.fromkeys(said(rival).event for rival in episode.rivals)]:
        message += f" The readings fit about as well if {'; or if '.join(rivals[:3])}."
    elif not episode.is_applied:
        message += " The results do not allow for that" + " throughout" * (not is_of_model) + "."
    rows, place = index[list(hypothesis.readings)].tolist(), (hypothesis.table, hypothesis.element)
    message += f" {action}." * (is_of_model and not hypothesis.is_editable)
    what = ("measurement", rows[0]) if not is_of_model else place if place[0] else (None, None)
    state = len(episode.times), episode.is_applied, bool(rivals)
    sizes = map(hypothesis.sizes.get, ("tap_pos", "factor"))
    return [hypothesis.kind, *what, message, *state, *sizes, [] if is_of_model else rows]


def _clock(times: pd.Index, position: int) -> str:
    time = times[position]
    if not isinstance(time, pd.Timestamp):
        return f"snapshot {time}"
    return time.isoformat(" ", "seconds" if time.second else "minutes")
