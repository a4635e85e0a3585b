"""From the votes of all snapshots to episodes: one hypothesis, from its start to its end."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..hypotheses.devices import MeterError
from ..hypotheses.hypothesis import Hypothesis
from ..priors import PRIORS
from .segmentation import likeliest_stretches
from .votes import Vote

Testimony = dict[int, list[Vote]]  # on one key, by time
LEAST_LASTING = 3  # snapshots; fewer can meet by chance
_MISS = 4.0  # the penalty of a snapshot that does not show a hypothesis, as one in 7 may not
_OFTEN = 0.3  # the share of its snapshots in which an episode must explain a reading to own it
_BIAS = 1.0  # what priors and tangents may add to a lead in every snapshot alike


@dataclass(eq=False)
class Episode:
    hypothesis: Hypothesis  # the most typical of its snapshots
    start: int
    stop: int  # the first snapshot after it
    votes: dict[int, Vote] = field(default_factory=dict)  # by time
    rivals: list[Hypothesis] = field(default_factory=list)  # that fit about as well
    is_applied: bool = False

    @property
    def times(self) -> range:
        return range(self.start, self.stop)

    @cached_property
    def named(self) -> list[Vote]:
        return [vote for vote in self.votes.values() if vote.is_named]

    @cached_property
    def rows(self) -> set[int]:
        """The readings that it accounts for."""
        explained = Counter(row for vote in self.votes.values() for row in vote.explains)
        often = (row for row, count in explained.items() if count >= _OFTEN * len(self.named))
        return {*self.hypothesis.readings, *often}

    def overlap(self, other: "Episode") -> range:
        return range(max(self.start, other.start), min(self.stop, other.stop))


def episodes_at(testimony: Testimony, snapshots: int) -> Iterator[Episode]:
    """Yield the episodes of one key, before any other key is compared with it."""
    by_form: dict[Hashable, dict[int, Vote]] = defaultdict(dict)
    savings: dict[int, dict[Hashable, float]] = defaultdict(dict)
    for time, votes in testimony.items():
        for vote in votes:
            form = vote.hypothesis.form
            by_form[form][time], savings[time][form] = vote, vote.saving
    penalties = {
        form: min(vote.hypothesis.penalty for vote in votes.values())
        for form, votes in by_form.items()
    }
    for form, start, stop in likeliest_stretches(savings, penalties, snapshots, _MISS):
        if not (cast := {t: by_form[form][t] for t in range(start, stop) if t in by_form[form]}):
            continue
        typical = _typical(list(cast.values()))
        if not typical.is_testable:  # nothing has confirmed it beyond its findings
            start, stop = min(cast), max(cast) + 1
        may_be = typical.hypothesis.can_pass or stop - start >= min(LEAST_LASTING, snapshots)
        if may_be and any(vote.is_named or vote.is_hint for t in cast for vote in testimony[t]):
            yield Episode(typical.hypothesis, start, stop, cast)


def unbeaten(episodes: list[Episode]) -> list[Episode]:
    """Without those that another explains better. Close rivals name each other."""
    by_row: dict[Hashable, list[Episode]] = defaultdict(list)
    kept: list[Episode] = []
    for episode in sorted(episodes, key=_gain, reverse=True):
        near = dict.fromkeys(other for row in _claims(episode) for other in by_row[row])
        rivals = [o for o in near if 2 * len(episode.overlap(o)) >= len(episode.times)]
        rivals = [rival for rival in rivals if not _hold_together(episode, rival)]
        margins = [_margin(episode, rival) for rival in rivals]
        if any(margin < -1 for margin in margins) or _is_one_reading(episode):
            continue
        for rival, margin in zip(rivals, margins, strict=True):
            if margin > 1 and 2 * len(episode.overlap(rival)) >= len(rival.times):
                kept = [other for other in kept if other is not rival]
            elif margin <= 1:
                episode.rivals.append(rival.hypothesis)
                rival.rivals.append(episode.hypothesis)
        episode.rivals += _meter_that_fits(episode)
        kept.append(episode)
        for row in _claims(episode):
            by_row[row].append(episode)
    return kept


def _hold_together(episode: Episode, other: Episode) -> bool:
    """Return whether most of their common snapshots have found them both."""
    pairs = [(episode.votes.get(time), other.votes.get(time)) for time in episode.overlap(other)]
    return 2 * sum(all(vote and vote.is_winner for vote in pair) for pair in pairs) > len(pairs)


def _claims(episode: Episode) -> list[Hashable]:
    contests = [(t, vote.contest) for t, vote in episode.votes.items() if vote.contest >= 0]
    return [*sorted(episode.rows), *contests]


def _gain(episode: Episode) -> float:
    return sum(vote.saving for vote in episode.votes.values()) - episode.hypothesis.penalty


def _margin(episode: Episode, rival: Episode) -> float:
    """By how much it leads, as a multiple of what would settle the matter."""

    def leads(one: Episode) -> np.ndarray:
        known = [one.votes.get(time) for time in times]
        return np.array([np.nan if at is None else at.lead for at in known])

    times = episode.overlap(rival)
    ours, other = leads(episode), leads(rival)
    # One that was not even tried has lost, but for a snapshot that tried neither.
    differences = np.nan_to_num(ours, nan=-1e6) - np.nan_to_num(other, nan=-1e6)
    return _settled(differences, rival.hypothesis.penalty - episode.hypothesis.penalty)


def _settled(differences: np.ndarray, odds: float) -> float:
    """Each snapshot may err a little the same way."""
    needed = PRIORS.ambiguous_within + _BIAS * (len(differences) - 1)
    return (_total(differences) + odds) / needed


def _total(leads: np.ndarray) -> float:
    """No snapshot counts for more than a sure one."""
    limit = 2 * PRIORS.ambiguous_within
    return float(np.clip(leads, -limit, limit).sum())


def _meter_that_fits(episode: Episode) -> list[Hypothesis]:
    meters = Counter(vote.meter for vote in episode.votes.values() if vote.meter >= 0)
    leads = np.array([vote.over_meter for vote in episode.votes.values()])
    if not meters or _settled(leads, 0.0) > 1:
        return []
    return [MeterError(readings=(meters.most_common(1)[0][0],))]


def _is_one_reading(episode: Episode) -> bool:
    """Return whether one reading explains it better. Rejections are paid for in every snapshot, so
    any lasting hypothesis that removes one seems to gain."""
    leads = np.array([vote.over_one_row for vote in episode.votes.values()])
    return _total(leads) < -PRIORS.ambiguous_within


def _typical(votes: list[Vote]) -> Vote:
    """Return a vote for the commonest variant, at its median size."""
    variants = defaultdict(list)
    for vote in [vote for vote in votes if vote.is_named] or votes:
        variants[replace(vote.hypothesis, parameters=())].append(vote)
    alike = max(variants.values(), key=len)
    alike.sort(key=lambda vote: (vote.hypothesis.parameters, *vote.hypothesis.sizes.values()))
    return alike[len(alike) // 2]
