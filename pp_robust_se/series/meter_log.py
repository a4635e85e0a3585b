"""The episodes of single meters: flags that last, silence, and more noise than was declared.

The meters are too many for a `Track` each. So these are followed in arrays, a snapshot at a time.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammainc

from ..adapter.table import Readings
from ..arrays import Floats, Ints, Mask
from ..bad_data import causes
from ..hypotheses.devices import Dead, MeterError, Reversed, Swapped
from ..hypotheses.hypothesis import Hypothesis, Namer, Words
from ..model.quantities import Kind
from ..priors import PRIORS
from .episodes import LEAST_LASTING, Episode
from .frozen import Frozen
from .segmentation import EDGE_PENALTY

_LASTING_FLAGS = 0.7  # share of the snapshots in which a lasting error is flagged
_LEAST_RATE = 1e-3  # of new flags, or of new gaps, for each meter and snapshot
_USUAL_SNAPSHOTS = 100  # in a day; a lasting error should seldom be found by chance in so many
_TELLING_GAP = 1e-4  # the chance that scattered gaps would make one like it
_BY_CAUSE = {error.cause: error for error in (Reversed, Dead, Swapped, Frozen)}


@dataclass(frozen=True, kw_only=True)
class OftenFlagged(MeterError):
    usual_cause: int

    def words(self, name: Namer) -> Words:
        why = "" if self.usual_cause == causes.GROSS else f" ({causes.CAUSES[self.usual_cause]})"
        return super().words(name)._replace(event=self.predicate + why)


class Missing(MeterError):
    kind, predicate = "missing", "gave no value"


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


class _Run(NamedTuple):
    start: int
    stop: int
    subject: int
    gain: float
    totals: Floats


class _Runs:
    """The Viterbi algorithm for many subjects with one error each, which is a cumulative sum.

    A run begins where the sum of the savings leaves zero. It ends at its peak, once the sum has
    fallen by the penalty of a run. `totals` add up what its snapshots have shown; the first counts.
    """

    def __init__(self, subjects: int, totals: int, penalty: float) -> None:
        self._penalty, self._over = penalty, list[_Run]()
        self._sum, self._peak = np.zeros((2, subjects))
        self._start, self._stop = np.zeros((2, subjects), np.int64)
        self._totals = np.zeros((subjects, totals), np.float32)

    def add(self, time: int, savings: Floats, shown: Floats) -> None:
        """`shown` has a row for each subject whose saving is positive."""
        hits = np.flatnonzero(savings > 0)
        new = hits[self._peak[hits] == 0]
        self._start[new], self._sum[new], self._totals[new] = time, EDGE_PENALTY * (time == 0), 0
        self._totals[hits] += shown
        self._sum += savings * ((self._peak > 0) | (savings > 0))
        higher = hits[self._sum[hits] > self._peak[hits]]
        self._peak[higher], self._stop[higher] = self._sum[higher], time + 1
        ends = (self._peak > 0) & (self._sum <= np.maximum(self._peak - self._penalty, 0.0))
        self._over += self._runs(ends, self._peak)
        self._peak[ends] = 0.0

    def runs(self) -> list[_Run]:
        """One that may still go on has not paid for its end."""
        return self._over + self._runs(
            self._peak > 0, np.maximum(self._peak, self._sum + EDGE_PENALTY)
        )

    def spans(self) -> Iterator[tuple[int, int]]:
        is_open = self._peak > 0
        yield from (run[:2] for run in self._over)
        yield from zip(self._start[is_open].tolist(), self._stop[is_open].tolist(), strict=True)

    def _runs(self, among: Mask, sums: Floats) -> list[_Run]:
        chosen = np.flatnonzero(
            among & (sums > self._penalty) & (self._totals[:, 0] >= LEAST_LASTING)
        )
        gains = sums - self._penalty
        return [
            _Run(int(self._start[k]), int(self._stop[k]), k, gains[k], self._totals[k].copy())
            for k in chosen.tolist()
        ]


class _Gaps:
    """The times at which meters that usually report were silent."""

    def __init__(self, meters: int) -> None:
        self._start = np.full(meters, -1)
        self._reports, self._gaps = np.zeros((2, meters), np.int64)
        self._over, self._time = list[tuple[int, int, Ints]](), 0

    def add(self, time: int, is_silent: Mask) -> None:
        self._reports += ~is_silent
        ends = (self._start >= 0) & ~is_silent
        self._over += self._telling(ends & (self._is_usual | (self._gaps == 1)), time)
        self._start[ends] = -1
        begins = (self._start < 0) & is_silent
        self._start[begins], self._time = time, time + 1
        self._gaps += begins

    def gaps(self) -> Iterator[tuple[int, int, Ints]]:
        """Yield the start, the stop and the meters of each."""
        is_usual = self._is_usual
        for start, stop, rows in self._over + self._telling(
            (self._start >= 0) & is_usual, self._time
        ):
            if is_usual[rows].any():
                yield start, stop, rows[is_usual[rows]]

    def spans(self) -> Iterator[tuple[int, int]]:
        yield from (each[:2] for each in self._over)
        yield from ((start, self._time) for start in set(self._start[self._start >= 0].tolist()))

    @property
    def _is_usual(self) -> Mask:
        """A meter that is read less often than the snapshots come has a gap after each report."""
        return self._reports > self._gaps + (self._gaps > 1)

    def _telling(self, among: Mask, stop: int) -> list[tuple[int, int, Ints]]:
        """Return the gaps of these meters that are too long, or too wide, for scattered losses."""
        gaps, is_usual = list[tuple[int, int, Ints]](), self._is_usual
        for start in np.unique(self._start[among]).tolist():
            rows = np.flatnonzero(among & (self._start == start))
            others = self._gaps[is_usual].sum() - is_usual[rows].sum()
            rate = np.clip(others / (self._reports[is_usual].sum() + 1), _LEAST_RATE, 1.0)
            if gammainc(len(rows), len(among) * rate ** (stop - start)) < _TELLING_GAP:
                gaps.append((start, stop, rows))
        return gaps


class MeterLog:
    def __init__(self, readings: Readings) -> None:
        meters, self._is_read = len(readings.kind), np.isin([*Kind], readings.kind)
        penalty = 2 * np.log(max(meters, 1) * _USUAL_SNAPSHOTS / PRIORS.false_alarm)
        self._flags = _Runs(meters, 1 + len(causes.CAUSES), penalty)
        self._noise = _Runs(len(Kind), 2, PRIORS.least_cost + 2 * EDGE_PENALTY)
        self._gaps, self._was_flagged = _Gaps(meters), np.zeros(meters, bool)
        self._new_flags, self._chances = 0, 0

    def add(self, time: int, values: Floats, cause: Ints | None, noise: Floats) -> None:
        """Take in the next snapshot. It has no `cause` for each reading if it has failed."""
        self._gaps.add(time, is_silent := np.isnan(values))
        if cause is None:
            return
        is_flagged = cause >= 0
        self._new_flags += int(np.sum(is_flagged & ~self._was_flagged))
        self._chances, self._was_flagged = self._chances + len(values), is_flagged
        rate = np.clip(self._new_flags / self._chances, _LEAST_RATE, _LASTING_FLAGS / 2)
        for_it, against = 2 * np.log(_LASTING_FLAGS / rate), 2 * np.log(1 - _LASTING_FLAGS)
        shown = np.insert(np.eye(len(causes.CAUSES))[cause[is_flagged]], 0, 1.0, axis=1)
        self._flags.add(time, np.where(is_flagged, for_it, against * ~is_silent), shown)
        is_noisy = (noise > 1) & self._is_read
        shown = np.column_stack([np.ones(len(noise)), noise])[is_noisy]
        self._noise.add(time, PRIORS.least_cost * np.where(is_noisy, 1.0, -0.25), shown)

    def episodes(self, known: list[Episode]) -> Iterator[Episode]:
        """Yield its episodes, without the flags that the `known` ones account for."""
        covering, frozen = defaultdict(list), defaultdict(list)
        for episode in known:
            for row in episode.rows:
                covering[row].append(episode)
        for run in self._flags.runs():
            cause = int(run.totals[1:].argmax())
            error = _BY_CAUSE.get(cause, partial(OftenFlagged, usual_cause=cause))
            for start, stop in _uncovered(run, covering[run.subject]):
                if cause == causes.FROZEN:
                    frozen[start, stop].append(run.subject)
                else:
                    yield Episode(
                        error(readings=(run.subject,)), start, stop, expit(run.gain / 2), True
                    )
        for (start, stop), rows in frozen.items():
            yield Episode(Frozen(readings=(*rows,)), start, stop, is_applied=True)
        for start, stop, kind, gain, (count, total) in self._noise.runs():
            more = _MoreNoise(of=Kind(kind), factor=float(total / count))
            yield Episode(more, start, stop, expit(gain / 2), is_applied=True)
        for start, stop, silent in self._gaps.gaps():
            yield Episode(Missing(readings=(*silent.tolist(),)), start, stop, is_applied=True)

    def spans(self) -> Iterator[tuple[int, int]]:
        """Yield the start and the stop of everything that is an episode, or may become one."""
        return chain(self._flags.spans(), self._noise.spans(), self._gaps.spans())


def _uncovered(run: _Run, episodes: list[Episode]) -> Iterator[tuple[int, int]]:
    """Yield the parts of a run that lie outside these episodes, and still last."""
    start = run.start
    for first, stop in sorted(
        [(each.start, each.stop) for each in episodes] + [(run.stop, run.stop)]
    ):
        if min(first, run.stop) - start >= LEAST_LASTING:
            yield start, min(first, run.stop)
        start = max(start, stop)
