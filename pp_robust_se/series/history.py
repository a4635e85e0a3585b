"""A series from the top: every snapshot alone, then the errors that last, judged on them all."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..errors import GridError
from ..findings import Status
from ..hypotheses import labels
from ..hypotheses.hypothesis import Hypothesis
from .episodes import LEAST_LASTING, Episode, Testimony, episodes_at, unbeaten
from .frozen import Frozen, Repeats, find_repeats, frozen_episodes
from .outcome import Outcome, Request, estimate_snapshot, weigh_hypotheses
from .outputs import Output
from .recording import Job, Recording
from .tally import Tally
from .votes import Vote

_HINTS_WITHIN = 24  # snapshots; noise puts three hints this close once in 10,000
_PILOT_SNAPSHOTS = 5  # whose median gives the tolerance of a whole series
_JUDGING_ROUNDS = 3  # one error may hide another, but seldom a third
_FROZEN_REJECTIONS = 0.2  # share rejected of a meter's usual repeats, from which it is frozen

FIRST, LASTING = "snapshots", "lasting errors"  # the labels of the progress bars


class History:
    def __init__(self, recording: Recording, outputs: list[Output], tally: Tally) -> None:
        self.recording, self.outputs, self.tally = recording, outputs, tally
        self.count = len(recording.times)
        self.tolerance = 0.0  # on all impedances, if the series has found one
        self.settled: list[Episode] = []
        self._imposed: dict[int, tuple[Episode, ...]] = {}  # by time
        self._trusted: dict[int, tuple[tuple, ...]] = {}
        self._votes: dict[int, list[Vote]] = {}

    def run(self) -> list[Episode]:
        """Fill the tally, and return the episodes."""
        recording = self.recording
        refines = recording.options.refines and recording.options.threshold != np.inf
        repeats = find_repeats(recording.values, recording.readings) if refines else []
        # 1. Each snapshot alone. A value that stands is frozen only if the others contradict it.
        self._estimate_all()
        flags = self.tally.causes
        stuck = {
            stretch
            for stretch in repeats
            if self._is_contradicted(stretch, flags[stretch.start : stretch.stop, stretch.row])
        }
        spans = {(stretch.start, stretch.stop) for stretch in stuck if stretch.is_improbable}
        stuck |= {stretch for stretch in repeats if (stretch.start, stretch.stop) in spans}
        standing = frozen_episodes(
            [stretch for stretch in repeats if stretch.is_improbable and stretch not in stuck]
        )
        if due := self._settle(frozen_episodes(sorted(stuck))):
            self._estimate(due, due, LASTING)
        # 2. Settle what lasts, and estimate again where a snapshot has said otherwise.
        for _ in range(_JUDGING_ROUNDS):
            episodes = self._judge()
            sure = [episode for episode in episodes if self._can_impose(episode)]
            due = self._settle(sure)
            due |= {time: due.get(time, ()) for time in self._refute(episodes)}
            if not sure and not due:
                break
            self._estimate(due, due, LASTING)
        else:
            episodes = self._judge()
        settled = [part for episode in self.settled for part in self._parts(episode)]
        return settled + standing + self._open(episodes)

    def _estimate_all(self) -> None:
        """A few go first. If most of them find that all impedances are off, that holds for all."""
        recording, count = self.recording, _PILOT_SNAPSHOTS
        is_open = recording.options.model_tolerance == "auto" and self.count > count
        pilots = np.linspace(0, self.count - 1, count * is_open).astype(int).tolist()
        recording.workers.expect(FIRST, self.count)
        tolerances = self._estimate(pilots, {}, FIRST)
        if tolerances and (tolerance := float(np.median(tolerances))) > 0:
            self.tolerance, pilots = tolerance, []
            self.recording = recording.with_options(model_tolerance=tolerance)
            self._votes.clear()
            self._imposed.clear()
        self._estimate((time for time in range(self.count) if time not in pilots), {}, FIRST)

    def _is_contradicted(self, repeats: Repeats, causes: np.ndarray) -> bool:
        """Repeats that its own record makes improbable need only one rejection, or one failure."""
        if not repeats.is_improbable:
            return bool(np.sum(causes >= 0) >= max(2, _FROZEN_REJECTIONS * len(causes)))
        has_failed = any(repeats.start <= time < repeats.stop for time in self.tally.failures)
        return has_failed or bool((causes >= 0).any())

    def _can_impose(self, episode: Episode) -> bool:
        hypothesis = episode.hypothesis
        is_possible = not hypothesis.is_model_error or (hypothesis.is_editable and self._mends)
        return is_possible and len(episode.times) > 1 and not episode.rivals

    @property
    def _mends(self) -> bool:
        return bool(self.recording.options.mend_model)

    def _settle(self, episodes: list[Episode]) -> dict[int, tuple[Episode, ...]]:
        """Take these as known. Returns them by time, for the snapshots that must learn of them."""
        fresh: dict[int, tuple[Episode, ...]] = defaultdict(tuple)
        due = set()
        for episode in episodes:
            self.settled.append(episode)
            key = episode.hypothesis.key
            for time in episode.times:
                vote = episode.votes.get(time)
                if not (vote and vote.is_sure and vote.hypothesis == episode.hypothesis):
                    due.add(time)
                fresh[time] += (episode,)
                if time in self._votes:
                    self._votes[time] = [v for v in self._votes[time] if v.hypothesis.key != key]
        for time in fresh.keys() - due:
            self._imposed[time] = self._imposed.get(time, ()) + fresh[time]
        return {time: fresh[time] for time in sorted(due)}

    def _job(self, time: int, fresh: tuple[Episode, ...]) -> Job:
        known = [episode.hypothesis for episode in self._imposed.get(time, ()) + fresh]
        request = Request(self.outputs, known, (labels.KEY, *self._trusted.get(time, ())))
        return Job(tuple(each for each in known if each.is_model_error), request)

    def _estimate(
        self, times: Iterable[int], fresh: dict[int, tuple[Episode, ...]], stage: str
    ) -> list[float]:
        """A snapshot keeps its earlier outcome if it fails under the `fresh` episodes, or takes one
        of them back. Returns the tolerances found."""
        tolerances = []
        for time, outcome in self.recording.run(
            estimate_snapshot, times, lambda time: self._job(time, fresh.get(time, ())), stage
        ):
            if isinstance(outcome, GridError):
                outcome = Outcome(Status.NO_MODEL, str(outcome))
            is_first = time not in self._votes
            keys = {episode.hypothesis.key for episode in fresh.get(time, ())}
            objects = any(vote.is_sure and vote.hypothesis.key in keys for vote in outcome.votes)
            if outcome.status is Status.SUCCESS and (is_first or not objects):
                self._imposed[time] = self._imposed.get(time, ()) + fresh.get(time, ())
                known = {episode.hypothesis.key for episode in self._imposed[time]}
                self._votes[time] = [v for v in outcome.votes if v.hypothesis.key not in known]
                self.tally.put(time, outcome)
                tolerances.append(outcome.tolerance)
            elif is_first:
                self.tally.put(time, outcome)
        return tolerances

    def _judge(self) -> list[Episode]:
        """Errors of the model are tested on ever more snapshots around those that found them,
        until each episode ends on evidence."""
        keys: dict[tuple, Testimony] = defaultdict(dict)
        for time in sorted(self._votes):
            for vote in self._votes[time]:
                keys[vote.hypothesis.key].setdefault(time, []).append(vote)
        keys = defaultdict(dict, {key: _by_name(testimony) for key, testimony in keys.items()})
        found, reach, pending = dict[tuple, list[Episode]](), 2, list(keys)
        asked: set[tuple] = set()
        while pending:
            tests: dict[int, list[Hypothesis]] = defaultdict(list)
            for key in pending:
                found[key] = list(episodes_at(keys[key], self.count))
                for time, forms in self._untested(keys[key], found[key], reach).items():
                    if (key, time) not in asked:
                        tests[time] += forms
                        asked.add((key, time))
            pending = [*dict.fromkeys(each.key for forms in tests.values() for each in forms)]
            reach *= 8
            for time, vote in self._test(tests):
                keys[vote.hypothesis.key].setdefault(time, []).append(vote)
                self._votes[time].append(vote)
        return unbeaten([episode for episodes in found.values() for episode in episodes])

    def _test(self, tests: dict[int, list[Hypothesis]]) -> Iterator[tuple[int, Vote]]:
        def job_at(time: int) -> Job:
            errors, request = self._job(time, ())
            return Job(errors, (request, tests[time]))

        for time, found in self.recording.run(weigh_hypotheses, sorted(tests), job_at, LASTING):
            if not isinstance(found, GridError):
                yield from ((time, vote) for vote in found)

    def _untested(
        self, testimony: Testimony, episodes: list[Episode], reach: int
    ) -> dict[int, list[Hypothesis]]:
        named = _worth_testing(testimony)
        forms = {
            v.hypothesis.form: v.hypothesis for t in named for v in testimony[t] if v.is_testable
        }
        if not forms:
            return {}
        forms |= {e.hypothesis.form: e.hypothesis for e in episodes if e.hypothesis.form in forms}
        times = {time + step for time in named for step in range(-2, 3)}
        for episode in episodes:
            times.update(episode.times)
            for end, outward in ((episode.start, -1), (episode.stop - 1, 1)):
                if any(end + outward * step not in testimony for step in range(1, LEAST_LASTING)):
                    times.update(range(end, end + outward * reach, outward))
        return {t: [*forms.values()] for t in times if t in self._votes and t not in testimony}

    def _refute(self, episodes: list[Episode]) -> list[int]:
        """The snapshots that have corrected a branch against the evidence of the others."""
        held, due = _held(episodes), []
        for time, votes in self._votes.items():
            of_model = [vote for vote in votes if vote.is_winner and vote.hypothesis.is_model_error]
            wrong = [vote.hypothesis.key for vote in of_model if vote.is_testable]
            known = self._trusted.get(time, ())
            if wrong := [key for key in wrong if (key, time) not in held and key not in known]:
                self._trusted[time] = (*known, *wrong)
                due.append(time)
        return due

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

    def _open(self, episodes: list[Episode]) -> list[Episode]:
        """Those that were not imposed, and whatever else a snapshot has corrected in its model."""
        held = _held(episodes)
        lone = [
            Episode(vote.hypothesis, time, time + 1, {time: vote})
            for time, votes in sorted(self._votes.items())
            for vote in votes
            if vote.is_winner
            and vote.hypothesis.is_model_error
            and (vote.hypothesis.key, time) not in held
        ]
        for episode in episodes + lone:
            hypothesis, named = episode.hypothesis, episode.named
            is_used = hypothesis.is_applicable and (self._mends or not hypothesis.is_model_error)
            episode.is_applied = is_used and bool(named) and all(vote.is_winner for vote in named)
        return episodes + lone


def _by_name(testimony: Testimony) -> Testimony:
    """Return it without the snapshots that found only the place, if most have found a name."""
    is_general = {
        time: vote.hypothesis.is_general
        for time, votes in testimony.items()
        for vote in votes
        if vote.is_winner
    }
    if 2 * sum(is_general.values()) > len(is_general):
        return testimony
    return {time: votes for time, votes in testimony.items() if not is_general.get(time)}


def _held(episodes: list[Episode]) -> set[tuple]:
    """Each key and time that one of them covers."""
    return {(episode.hypothesis.key, time) for episode in episodes for time in episode.times}


def _worth_testing(testimony: Testimony) -> list[int]:
    """The times of two findings or more, and of hints that come too thick for chance."""
    named = [time for time, votes in testimony.items() if any(h.is_named for h in votes)]
    hinted = sorted(
        time for time, votes in testimony.items() if any(h.is_named or h.is_hint for h in votes)
    )
    last = hinted[LEAST_LASTING - 1 :]
    thick = [t for a, b in zip(hinted, last, strict=False) if b - a < _HINTS_WITHIN for t in (a, b)]
    return sorted({*thick, *(named if len(named) > 1 else ())})
