"""From the opinions of all snapshots to episodes: one error, from its start to its end."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..hypotheses.free_taps import FreeTap
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.ratio_tolerance import SlightRatio
from ..hypotheses.stations import Stale
from ..method.diagnosis import SURE
from ..method.memory import Contest, Opinion
from ..search.rivals import WINDOW
from .segmentation import Stretch, Track

LEAST_LASTING = 3  # snapshots; fewer can meet by chance
_BIAS = 0.5  # what tangents and the meters' own errors may add to a lead in every snapshot alike
_BEATEN = WINDOW / 2  # the lead of a rival from which an episode is not worth telling
_LEAST_SAVING = 4.0  # on average; any small error nearby that lasts can lend a name that much
_OFTEN = 0.3  # the share of its snapshots in which an episode must explain a reading to own it
_MOSTLY = 0.9  # the share of its snapshots that must have found an error for it to count as applied


@dataclass(eq=False)
class Episode:
    """One error in the snapshots from `start` up to `stop`.

    Attributes:
        found: The share of those snapshots whose likeliest explanation has it.
        rivals: The errors that fit about as well.
        explains: The readings, beside its own, whose flags it accounts for.
        is_beaten: Whether another error explains the same snapshots clearly better, or it saves
            too little in each to be told from one.
        example: An opinion with which other snapshots can be asked about it.
    """

    hypothesis: Hypothesis
    start: int
    stop: int
    probability: float = 1.0
    is_applied: bool = False
    found: float = 0.0
    rivals: list[Hypothesis] = field(default_factory=list)
    explains: tuple[int, ...] = ()
    is_beaten: bool = False
    example: Opinion | None = None

    @property
    def times(self) -> range:
        return range(self.start, self.stop)

    @property
    def rows(self) -> set[int]:
        """The readings that it accounts for."""
        return {*self.hypothesis.readings, *self.explains}

    def holds(self, error: Hypothesis, time: int) -> bool:
        """Return whether it accounts for an error that the snapshot at this time has found."""
        is_alike = error.key == self.hypothesis.key or self.hypothesis.covers(error)
        return is_alike and self.start <= time < self.stop


class Chronicle:
    """Follows every error that any snapshot has had an opinion on."""

    def __init__(self, mends: bool) -> None:
        self._mends, self._tracks = mends, defaultdict[tuple, Track](Track)
        self._over: list[Episode] = []
        self._count = 0

    def add(self, time: int, opinions: Iterable[Opinion]) -> None:
        """Take in the next snapshot that has succeeded."""
        by_key: dict[tuple, dict[Hashable, Opinion]] = {key: {} for key in self._tracks}
        for opinion in (each for each in opinions if is_event(each.hypothesis)):
            by_key.setdefault(opinion.hypothesis.key, {})[opinion.hypothesis.form] = opinion
        self._count += 1
        for key, by_form in by_key.items():
            self._tracks[key].step(time, by_form)
            if self._tracks[key].is_over:
                self._over += self._episodes_of(self._tracks.pop(key))

    def episodes(self) -> list[Episode]:
        """Return the episodes so far, also those that are beaten."""
        running = (each for track in self._tracks.values() for each in self._episodes_of(track))
        episodes = _merged([*map(replace, self._over), *running])
        for episode in episodes:
            error = episode.hypothesis
            is_used = error.is_applicable and (self._mends or not error.is_model_error)
            episode.is_applied = is_used and episode.found >= _MOSTLY
        return episodes

    def spans(self) -> Iterator[tuple[int, int]]:
        """Yield the start and the stop of everything that is an episode, or may become one."""
        yield from ((each.start, each.stop) for each in self._over)
        for track in self._tracks.values():
            yield from (stretch[:2] for stretch in track.all_stretches())

    def _episodes_of(self, track: Track) -> Iterator[Episode]:
        for stretch in (each for each in track.stretches if each.sample):
            episode = _episode_of(stretch)
            is_brief = len(episode.times) < min(LEAST_LASTING, self._count)
            if episode.hypothesis.can_pass or not is_brief:
                yield episode


def is_event(error: Hypothesis) -> bool:
    """Return False for a value that is free as a matter of course, and for a stale station. In a
    series, the values of that station show whether they stand."""
    return not isinstance(error, Stale | FreeTap | SlightRatio)


def _episode_of(stretch: Stretch) -> Episode:
    sample = [each for each in stretch.sample if each.saving > 0] or [*stretch.sample]
    chosen = [each for each in sample if each.is_chosen]
    example, leads = _typical(chosen or sample), _leads(sample)
    odds = {rival: np.exp(-max(lead, -WINDOW) / 2) for rival, lead in leads.items()}
    rivals = sorted((each for each in odds if odds[each] > 1 - SURE), key=leads.__getitem__)
    explained = Counter(row for each in chosen for row in each.explains)
    explains = [row for row, count in explained.items() if count >= _OFTEN * len(chosen)]
    is_faint = float(np.mean([each.saving for each in stretch.sample])) < _LEAST_SAVING
    return Episode(
        example.hypothesis.lasting([each.hypothesis for each in chosen or sample]),
        stretch.start,
        stretch.stop,
        probability=float(1 / (1 + sum(odds.values()) + np.exp(-max(stretch.gain, 0.0) / 2))),
        found=sum(map(_is_found, sample)) / len(sample),
        rivals=rivals,
        explains=(*explains, *(row for each in rivals for row in each.readings)),
        is_beaten=is_faint or min(leads.values(), default=0.0) < -_BEATEN,
        example=example,
    )


def _is_found(opinion: Opinion) -> bool:
    """Return whether the snapshot has chosen the error, here or at a place that is as likely."""
    return opinion.is_chosen or any(opinion.hypothesis.covers(c.rival) for c in opinion.contests)


def _leads(sample: list[Opinion]) -> dict[Hypothesis, float]:
    """Return by how much an error beats each of its rivals, if either lasts through these opinions.

    Where it was chosen and a rival is not listed, that rival lay beyond the search's window.
    """
    key, met = sample[0].hypothesis.key, defaultdict[tuple, list[tuple[Contest, bool]]](list)
    for opinion in sample:
        by_rival = defaultdict(list)
        for contest in opinion.contests:
            by_rival[contest.rival.key, contest.rival.form].append(contest)
        for name, alike in by_rival.items():
            best = min(alike, key=lambda each: each.misfit + each.price)
            least = min(each.misfit for each in alike) if len(sample) > 1 else best.misfit
            met[name].append((best._replace(misfit=least), opinion.is_chosen))
    chosen, leads = sum(each.is_chosen for each in sample), {}
    for contests in (each for name, each in met.items() if name[0] != key):
        rival, misfit, price = contests[0][0]
        if len(sample) > 1:
            unlisted = chosen - sum(is_chosen for _, is_chosen in contests)
            misfit = sum(min(max(each.misfit, -WINDOW), WINDOW) for each, _ in contests)
            misfit += unlisted * max(WINDOW - price, 0.0)
            misfit -= np.clip(misfit, -(bias := _BIAS * (len(sample) - 1)), bias)
        leads[rival] = float(misfit + price)
    return leads


def _typical(opinions: list[Opinion]) -> Opinion:
    """Return an opinion on the commonest variant, at its median size."""
    variants = defaultdict(list)
    for opinion in opinions:
        variants[replace(opinion.hypothesis, parameters=())].append(opinion)
    alike = max(variants.values(), key=len)
    alike.sort(key=lambda each: (each.hypothesis.parameters, *each.hypothesis.sizes.values()))
    return alike[len(alike) // 2]


def _merged(episodes: list[Episode]) -> list[Episode]:
    """Return them with one episode for an error that the readings cannot place."""
    kept, general = list[Episode](), list[Episode]()
    for episode in sorted(
        episodes, key=lambda each: (each.is_beaten, -len(each.times), -each.probability)
    ):
        error, middle = episode.hypothesis, (episode.start + episode.stop) // 2
        if any(each.hypothesis.covers(error) and middle in each.times for each in general):
            continue
        if any(map(error.covers, episode.rivals)):
            episode.hypothesis = error.spread_out()
            episode.rivals = [each for each in episode.rivals if not error.covers(each)]
        if error.is_general:
            general.append(episode)
        kept.append(episode)
    return kept


def lone_episode(time: int, opinion: Opinion, mends: bool) -> Episode:
    """Return the episode of an error that one snapshot has chosen, whatever the others say."""
    error = opinion.hypothesis
    episode = _episode_of(Stretch(time, time + 1, opinion.saving - error.base_penalty, (opinion,)))
    return replace(_merged([episode])[0], is_applied=error.is_applicable and mends)
