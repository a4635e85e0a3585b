"""When an error holds: the likeliest stretches of its modes, by the Viterbi algorithm.

It takes one snapshot at a time and keeps only its best paths, so a tracker can run it for ever.
"""

from collections.abc import Hashable, Iterator, Mapping
from random import Random
from typing import NamedTuple

from ..method.memory import Opinion
from ..priors import PRIORS

EDGE_PENALTY = 9.0  # of a start or an end; a lone finding must be twice as sure as usual
MISS = 4.0  # against an error that a snapshot was not asked about, and has not come close to
_SAMPLE = 256  # opinions that a stretch keeps; more would only repeat the meters' own errors


class Stretch(NamedTuple):
    """The snapshots from `start` up to `stop`. Its `gain` is their savings less its penalties."""

    start: int
    stop: int
    gain: float
    sample: tuple[Opinion, ...] = ()

    def extended(self, time: int, saving: float, opinion: Opinion | None) -> "Stretch":
        sample, at = self.sample, len(self.sample)
        if at == _SAMPLE:
            at = Random(time).randrange(time + 1 - self.start)  # so each is as likely to stay
        if opinion is not None and at < _SAMPLE:
            sample = (*sample[:at], opinion, *sample[at + 1 :])
        return Stretch(self.start, time + 1, self.gain + saving, sample)


class _Path(NamedTuple):
    gain: float
    stretches: tuple[Stretch, ...]


class Track:
    """The errors with one key, such as the positions of one tap. At most one holds at a time."""

    def __init__(self) -> None:
        self._sound = _Path(0.0, ())
        self._paths: dict[Hashable, _Path] = {}  # by form; the last stretch of each is still open
        self._penalties: dict[Hashable, float] = {}

    def step(self, time: int, opinions: Mapping[Hashable, Opinion]) -> None:
        """Take in a snapshot's opinion on each form."""
        for form, each in opinions.items():
            self._penalties.setdefault(form, each.hypothesis.base_penalty)
        before, self._paths = self._paths, {}
        leader = max(before.values(), key=_gain, default=None)
        edge = EDGE_PENALTY * (time > 0)
        for form, penalty in self._penalties.items():
            options = [before[form]] if form in before else []
            options += [_opened(self._sound, time, penalty + edge)]
            options += [_opened(leader, time, PRIORS.ambiguous_within)] if leader else []
            gain, (*earlier, last) = max(options, key=_gain)
            opinion = opinions.get(form)
            saving = opinion.saving if opinion else -max(MISS, penalty * bool(opinions))
            self._paths[form] = _Path(
                gain + saving, (*earlier, last.extended(time, saving, opinion))
            )
        if leader:
            self._sound = max(self._sound, _closed(leader), key=_gain)

    @property
    def stretches(self) -> tuple[Stretch, ...]:
        """Those of the best path so far."""
        return max(self._sound, *self._paths.values(), key=_gain).stretches

    @property
    def is_over(self) -> bool:
        """Whether no later snapshot can change its stretches. A new track would then do as well."""
        return all(
            path.gain <= self._sound.gain - self._penalties[form] - EDGE_PENALTY
            for form, path in self._paths.items()
        )

    def all_stretches(self) -> Iterator[Stretch]:
        """Yield those of every path that may yet be the best."""
        for path in (self._sound, *self._paths.values()):
            yield from path.stretches


def _gain(path: _Path) -> float:
    return path.gain


def _opened(path: _Path, time: int, penalty: float) -> _Path:
    return _Path(path.gain - penalty, (*path.stretches, Stretch(time, time, -penalty)))


def _closed(path: _Path) -> _Path:
    *earlier, last = path.stretches
    return _Path(path.gain - EDGE_PENALTY, (*earlier, last._replace(gain=last.gain - EDGE_PENALTY)))
