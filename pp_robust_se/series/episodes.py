"""From the evidence of all snapshots to episodes: one fault, from its start to its end."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..settings import SETTINGS
from .hypotheses import Hypothesis
from .segmentation import likeliest_stretches

Testimony = dict[int, list[Hypothesis]]  # on one site, by time
_CANNOT_PASS = ("impedance", "phase_shift")  # unlike a tap or a switch


@dataclass(eq=False)
class Episode:
    fault: Hypothesis  # the most typical of its snapshots
    start: int
    stop: int  # the first snapshot after it
    evidence: dict[int, Hypothesis] = field(default_factory=dict)  # by time
    others: list[Hypothesis] = field(default_factory=list)  # that fit about as well
    is_applied: bool = False

    @property
    def times(self) -> range:
        return range(self.start, self.stop)

    @cached_property
    def named(self) -> list[int]:
        return [time for time, own in self.evidence.items() if own.is_named]

    @cached_property
    def rows(self) -> set[int]:
        """The readings that it accounts for."""
        explained = Counter(row for own in self.evidence.values() for row in own.explains)
        often = SETTINGS.competing_share * len(self.named)
        return {*self.fault.rows, *(row for row, count in explained.items() if count >= often)}

    def overlap(self, other: "Episode") -> range:
        return range(max(self.start, other.start), min(self.stop, other.stop))


def episodes_at(testimony: Testimony, snapshots: int) -> Iterator[Episode]:
    """Those of one site, before any other site is compared with it."""
    by_form: dict[Hashable, dict[int, Hypothesis]] = defaultdict(dict)
    savings: dict[int, dict[Hashable, float]] = defaultdict(dict)
    for time, hypotheses in testimony.items():
        for own in hypotheses:
            by_form[own.form][time], savings[time][own.form] = own, own.saving
    prices = {form: min(h.price for h in own.values()) for form, own in by_form.items()}
    for form, start, stop in likeliest_stretches(savings, prices, snapshots, SETTINGS.miss_price):
        evidence = {t: by_form[form][t] for t in range(start, stop) if t in by_form[form]}
        if not evidence:
            continue
        fault = _typical(list(evidence.values()))
        if not fault.is_testable:  # nothing has confirmed it beyond its findings
            start, stop = min(evidence), max(evidence) + 1
        episode, error = Episode(fault, start, stop, evidence), fault.error
        is_brief = stop - start < min(SETTINGS.least_lasting, snapshots)
        if any(own.is_named or own.is_hint for t in evidence for own in testimony[t]) and not (
            is_brief and error and error.kind in _CANNOT_PASS
        ):
            yield episode


def unbeaten(episodes: list[Episode]) -> list[Episode]:
    """Without those that another explains better. Close rivals name each other."""
    by_row: dict[Hashable, list[Episode]] = defaultdict(list)
    kept: list[Episode] = []
    for episode in sorted(episodes, key=_gain, reverse=True):
        near = dict.fromkeys(other for row in _claims(episode) for other in by_row[row])
        rivals = [o for o in near if 2 * len(episode.overlap(o)) >= len(episode.times)]
        margins = [_margin(episode, rival) for rival in rivals]
        if any(margin < -1 for margin in margins) or _is_one_reading(episode):
            continue
        for rival, margin in zip(rivals, margins, strict=True):
            if margin > 1 and 2 * len(episode.overlap(rival)) >= len(rival.times):
                kept = [other for other in kept if other is not rival]
            elif margin <= 1:
                episode.others.append(rival.fault)
                rival.others.append(episode.fault)
        episode.others += _meter_that_fits(episode)
        kept.append(episode)
        for row in _claims(episode):
            by_row[row].append(episode)
    return kept


def _claims(episode: Episode) -> list[Hashable]:
    contests = [(t, own.contest) for t, own in episode.evidence.items() if own.contest >= 0]
    return [*sorted(episode.rows), *contests]


def _gain(episode: Episode) -> float:
    return sum(own.saving for own in episode.evidence.values()) - episode.fault.price


def _margin(episode: Episode, rival: Episode) -> float:
    """By how much it leads, as a multiple of what would settle the matter."""

    def leads(own: Episode) -> np.ndarray:
        known = [own.evidence.get(time) for time in times]
        return np.array([np.nan if at is None else at.lead for at in known])

    times = episode.overlap(rival)
    own, other = leads(episode), leads(rival)
    # One that was not even tried has lost, but for a snapshot that tried neither.
    differences = np.nan_to_num(own, nan=-1e6) - np.nan_to_num(other, nan=-1e6)
    return _settled(differences, rival.fault.price - episode.fault.price)


def _settled(differences: np.ndarray, odds: float) -> float:
    """Each snapshot may err a little the same way."""
    needed = SETTINGS.ambiguous_within + SETTINGS.lasting_bias * (len(differences) - 1)
    return (_total(differences) + odds) / needed


def _total(leads: np.ndarray) -> float:
    """No snapshot counts for more than a sure one."""
    limit = 2 * SETTINGS.ambiguous_within
    return float(np.clip(leads, -limit, limit).sum())


def _meter_that_fits(episode: Episode) -> list[Hypothesis]:
    meters = Counter(own.meter for own in episode.evidence.values() if own.meter >= 0)
    leads = np.array([own.over_meter for own in episode.evidence.values()])
    if not meters or _settled(leads, 0.0) > 1:
        return []
    return [Hypothesis(0.0, 0.0, 0.0, rows=(meters.most_common(1)[0][0],))]


def _is_one_reading(episode: Episode) -> bool:
    """Flags are paid for in every snapshot, so any lasting fault that removes one seems to gain."""
    leads = np.array([own.over_one_row for own in episode.evidence.values()])
    return _total(leads) < -SETTINGS.ambiguous_within


def _typical(hypotheses: list[Hypothesis]) -> Hypothesis:
    """With the commonest edit, at its median size."""

    def size(own: Hypothesis) -> float:
        return (own.error.edit[1] if own.error and own.error.edit else own.factor) or 0.0

    def edit(own: Hypothesis) -> str:
        return own.error.edit[0] if own.error and own.error.edit else ""

    named = [own for own in hypotheses if own.is_named] or hypotheses
    commonest = Counter(map(edit, named)).most_common(1)[0][0]
    alike = sorted((own for own in named if edit(own) == commonest), key=size)
    middle = alike[len(alike) // 2]
    return replace(middle, error=middle.error and replace(middle.error, others=()))
