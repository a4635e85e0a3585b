"""A series from the top.

1. Estimate the snapshots in batches. Each starts from the errors of the one before.
2. Find each error's episodes from the opinions of all snapshots.
3. Estimate again the snapshots that were not asked about an episode beside them, and then those
   whose own answer differs from the episodes.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..errors import WARNING_FILTERS, GridError
from ..findings import Status
from ..hypotheses import labels
from ..method.memory import Memory, Opinion
from ..method.opinions import BEYOND_DOUBT
from .episodes import LEAST_LASTING, Chronicle, Episode, is_event, lone_episode
from .frozen import Frozen, find_frozen
from .meter_log import MeterLog
from .outcome import Outcome, Request, estimate_snapshot
from .outputs import Output
from .recording import Job, Recording
from .tally import Tally

_JUDGING_ROUNDS = 3  # one error may hide another, but seldom a third
_REACHES = 2, 16, 128, 1024  # snapshots beyond the ends of an episode that are asked, in turn
_NEAR = max(_REACHES)  # snapshots; one that is asked at all is asked about every episode so near
_AT_ONCE = 64  # snapshots whose values are read together

FIRST, LASTING = "snapshots", "lasting errors"  # the labels of the progress bars
ByTime = dict[int, tuple[Episode, ...]]


class History:
    def __init__(self, recording: Recording, outputs: list[Output], tally: Tally) -> None:
        self.recording, self.outputs, self.tally = recording, outputs, tally
        self.count, self._mends = len(recording.times), bool(recording.options.mend_model)
        self._memory = Memory()  # of the first snapshot; every batch starts from it
        self._opinions: dict[int, list[Opinion]] = {}  # by time, like all that follow
        self._imposed: ByTime = defaultdict(tuple)
        self._trusted: dict[int, tuple[tuple, ...]] = defaultdict(tuple)
        self._asked: dict[int, list[Opinion]] = {}
        self._settled: list[Episode] = []
        self._memories: dict[int, Memory] = {}  # of the snapshots that have named errors

    def run(self) -> list[Episode]:
        """Fill the tally, and return the episodes."""
        self.recording.workers.expect(FIRST, self.count)
        self._estimate(range(self.count)[:1], {}, FIRST)
        self._estimate(range(1, self.count), {}, FIRST)
        stuck, standing = find_frozen(self.recording, self.tally)
        self._estimate(due := self._settle(stuck), due, LASTING)
        for _ in range(_JUDGING_ROUNDS):
            episodes = self._judge()
            sure = [episode for episode in episodes if self._can_impose(episode)]
            due = self._settle(sure)
            due |= {time: due.get(time, ()) for time in self._refute(episodes)}
            if not sure and not due:
                break
            self._estimate(due, due, LASTING)
        else:
            episodes = self._episodes()
        episodes = [each for each in episodes if not each.is_beaten]
        settled = [part for episode in self._settled for part in self._parts(episode)]
        known = settled + standing + episodes + self._lone(episodes)
        return [*known, *self._meter_log().episodes(known)]

    def last_jobs(self) -> dict[int, Job]:
        """Return what it takes to estimate again each snapshot that the others had a say in."""
        jobs = {}
        for time in {*self._memories, *self._imposed, *self._trusted}:
            errors, request = self._job(time, {})
            memory = self._memories.get(time, Memory())
            jobs[time] = Job(errors, request._replace(outputs=[], memory=memory, asked=()))
        return jobs

    def _job(self, time: int, fresh: ByTime) -> Job:
        known = [each.hypothesis for each in self._imposed.get(time, ()) + fresh.get(time, ())]
        trusted, asked = (labels.KEY, *self._trusted.get(time, ())), self._asked.get(time, [])
        request = Request(self.outputs, known, trusted, self._memory, asked)
        return Job(tuple(each for each in known if each.is_model_error), request)

    def _estimate(self, times: Iterable[int], fresh: ByTime, stage: str) -> None:
        """A snapshot keeps its earlier outcome if it fails under the `fresh` episodes, or takes one
        of them back."""
        for time, outcome in self.recording.run(
            estimate_snapshot, sorted(times), lambda time: self._job(time, fresh), stage
        ):
            if isinstance(outcome, GridError):
                outcome = Outcome(Status.NO_MODEL, str(outcome))
            is_first = time not in self._opinions
            keys = {episode.hypothesis.key for episode in fresh.get(time, ())}
            objects = any(
                _is_sure(each) and each.hypothesis.key in keys for each in outcome.opinions
            )
            if outcome.status is Status.SUCCESS and (is_first or not objects):
                self._opinions[time] = [*outcome.opinions]
                self._impose(time, fresh.get(time, ()))
                self.tally.put(time, outcome)
                self._memories.pop(time, None)
                if (memory := outcome.memory) and (memory.opinions or memory.model):
                    self._memories[time] = memory
            elif is_first:
                self.tally.put(time, outcome)
            if stage == FIRST and time == 0 and outcome.memory:
                self._memory = outcome.memory

    def _impose(self, time: int, episodes: tuple[Episode, ...]) -> None:
        if episodes := self._imposed.get(time, ()) + episodes:
            self._imposed[time], keys = episodes, {each.hypothesis.key for each in episodes}
            self._opinions[time] = [o for o in self._opinions[time] if o.hypothesis.key not in keys]

    def _episodes(self) -> list[Episode]:
        chronicle = Chronicle(self._mends)
        for time in sorted(self._opinions):
            chronicle.add(time, self._opinions[time])
        return chronicle.episodes()

    def _judge(self) -> list[Episode]:
        """Ask ever more snapshots around each episode about it, until it ends on evidence.

        To ask a snapshot is to estimate it again. So each is asked only once, and then about all
        the episodes near it.
        """
        for reach in _REACHES:
            episodes = self._episodes()
            in_doubt = [each for each in episodes if _is_in_doubt(each)]
            if not (due := {time for each in in_doubt for time in self._to_ask(each, reach)}):
                return episodes
            for time in due:
                near = (each for each in in_doubt if each.start - _NEAR <= time < each.stop + _NEAR)
                self._asked[time] = [
                    each.example for each in near if each.example and self._lacks(time, each)
                ]
            self._estimate(due, {}, LASTING)
        return self._episodes()

    def _to_ask(self, episode: Episode, reach: int) -> list[int]:
        """Return the snapshots in and around an episode that are now to give an opinion on it."""

        def may_ask(time: int) -> bool:
            return time not in self._asked and self._lacks(time, episode)

        times = [*episode.times]
        for end, outward in ((episode.start, -1), (episode.stop - 1, 1)):
            if any(may_ask(end + outward * step) for step in range(1, LEAST_LASTING)):
                times += range(end + outward, end + outward * (reach + 1), outward)
        return [*filter(may_ask, times)]

    def _lacks(self, time: int, episode: Episode) -> bool:
        """Return whether a snapshot has succeeded, and has said nothing of an episode's error."""
        if time not in self._opinions or episode.example is None:
            return False
        is_known = any(each.holds(episode.hypothesis, time) for each in self._imposed.get(time, ()))
        names = (each.name for each in self._opinions[time])
        return not is_known and episode.example.name not in names

    def _can_impose(self, episode: Episode) -> bool:
        error = episode.hypothesis
        is_possible = not error.is_model_error or (error.is_editable and self._mends)
        is_sure = not episode.rivals and not episode.is_beaten
        return is_possible and is_sure and len(episode.times) > 1

    def _settle(self, episodes: list[Episode]) -> ByTime:
        """Take these as known. Return them by time, for the snapshots that must learn of them."""
        fresh: ByTime = defaultdict(tuple)
        due = set()
        for episode in episodes:
            self._settled.append(episode)
            for time in episode.times:
                own = (each for each in self._opinions.get(time, ()) if each.is_chosen)
                if not any(each.hypothesis == episode.hypothesis for each in own):
                    due.add(time)
                fresh[time] += (episode,)
        for time in fresh.keys() - due:
            self._impose(time, fresh[time])
        for time in due & self._opinions.keys():  # so that an episode is not found a second time
            keys = {each.hypothesis.key for each in fresh[time]}
            self._opinions[time] = [o for o in self._opinions[time] if o.hypothesis.key not in keys]
        return {time: fresh[time] for time in due}

    def _refute(self, episodes: list[Episode]) -> set[int]:
        """Return the snapshots that have taken an error against the evidence of the others."""
        due, beaten = set(), [each for each in episodes if each.is_beaten]
        for time, opinion in self._unheld([each for each in episodes if not each.is_beaten]):
            error = opinion.hypothesis
            is_wrong = error.is_editable or any(each.holds(error, time) for each in beaten)
            if is_wrong and error.key not in self._trusted.get(time, ()):
                self._trusted[time] += (error.key,)
                due.add(time)
        return due

    def _unheld(self, episodes: list[Episode]) -> Iterable[tuple[int, Opinion]]:
        """Yield the errors that a snapshot has chosen, and that none of these episodes holds."""
        by_key, general = defaultdict(list), [e for e in episodes if e.hypothesis.is_general]
        for episode in episodes:
            by_key[episode.hypothesis.key].append(episode)
        for time, opinions in sorted(self._opinions.items()):
            for opinion in (o for o in opinions if o.is_chosen and is_event(o.hypothesis)):
                error = opinion.hypothesis
                if not any(each.holds(error, time) for each in by_key[error.key] + general):
                    yield time, opinion

    def _lone(self, episodes: list[Episode]) -> list[Episode]:
        """Return whatever else a snapshot has corrected in its model."""
        return [
            lone_episode(time, opinion, self._mends)
            for time, opinion in self._unheld(episodes)
            if opinion.hypothesis.is_model_error
        ]

    def _parts(self, episode: Episode) -> list[Episode]:
        """Without the snapshots that objected. A frozen value stays one where it was needed."""
        holds = np.array([episode in self._imposed.get(time, ()) for time in episode.times])
        failed = np.array([time in self.tally.failures for time in episode.times])
        if isinstance(episode.hypothesis, Frozen):
            return [replace(episode, is_applied=bool((holds | failed).all()))]
        edges = np.flatnonzero(np.diff(holds | failed, prepend=False, append=False)).reshape(-1, 2)
        return [
            replace(episode, start=episode.start + a, stop=episode.start + b, is_applied=True)
            for a, b in edges.tolist()
            if holds[a:b].any()
        ]

    def _meter_log(self) -> MeterLog:
        log, tally = MeterLog(self.recording.readings), self.tally
        for first in range(0, self.count, _AT_ONCE):
            times = [*range(self.count)[first : first + _AT_ONCE]]
            with WARNING_FILTERS:
                rows = self.recording.values.at(times)
            for time, values in zip(times, rows, strict=True):
                causes = None if time in tally.failures else tally.causes[time]
                log.add(time, values, causes, tally.noise[time])
        return log


def _is_sure(opinion: Opinion) -> bool:
    return opinion.is_chosen and opinion.saving > BEYOND_DOUBT


def _is_in_doubt(episode: Episode) -> bool:
    """An error that one snapshot shows beyond doubt would have shown in the others unasked."""
    example = episode.example
    return example is not None and not episode.is_beaten and example.saving <= BEYOND_DOUBT
