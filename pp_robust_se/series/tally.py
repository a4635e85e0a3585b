"""The outcomes of a series by time. A snapshot's may be replaced by a later pass."""

import tempfile
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Ints, wrap_angle
from ..bad_data.causes import CAUSES
from ..findings import Status
from ..model.quantities import Kind
from ..report.limits import Violation
from .outcome import Outcome
from .outputs import BLANK


class Tally:
    """The residuals wait on disk, since only their means are asked for."""

    def __init__(self, snapshots: int, buses: int, meters: int, outputs: list[np.ndarray]) -> None:
        self.vm, self.va = np.full((2, snapshots, buses), np.nan)
        self.causes = np.full((snapshots, meters), -1, np.int8)
        self.outputs, self.noise = outputs, np.ones((snapshots, len(Kind)), np.float32)
        self.failures: dict[int, tuple[Status, str]] = {}
        self.violations: dict[int, Sequence[Violation]] = {}
        self.tolerances = np.zeros(snapshots, np.float32)
        self.totals = np.full((snapshots, 3), np.nan)
        self.is_done = np.zeros(snapshots, bool)
        self._kinds: dict[str, np.ndarray] = {}  # of findings: in which snapshots
        self._messages: dict[str, tuple[int, str]] = {}  # the earliest of each
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  (closed with the tally)
        self._residuals = np.memmap(
            self._file, float, "w+", shape=(max(snapshots, 1), max(meters, 1))
        )

    def __enter__(self) -> "Tally":
        return self

    def __exit__(self, *_: object) -> None:
        del self._residuals
        self._file.close()

    def put(self, time: int, outcome: Outcome) -> None:
        """Record an outcome in place of any earlier one."""
        for seen in self._kinds.values():
            seen[time] = False
        self.noise[time], self.tolerances[time] = outcome.noise, outcome.tolerance
        self.totals[time] = outcome.totals
        self.violations.pop(time, None)
        self.violations |= {time: outcome.violations} if outcome.violations else {}
        if outcome.voltages is None or outcome.residuals is None or outcome.causes is None:
            self.failures[time], self.is_done[time] = (outcome.status, outcome.message), True
            self.vm[time], self.va[time], self.causes[time] = np.nan, np.nan, -1
            for table in self.outputs:
                table[time] = BLANK[table.dtype.kind]
            return
        self.failures.pop(time, None)
        self.va[time] = np.degrees(wrap_angle(outcome.voltages[:, 0]))
        self.vm[time], self.causes[time] = outcome.voltages[:, 1], outcome.causes
        for table, row in zip(self.outputs, outcome.outputs, strict=True):
            table[time] = row
        self._residuals[time], self.is_done[time] = outcome.residuals, True
        for finding in outcome.findings:
            self._kinds.setdefault(finding.kind, np.zeros(len(self.vm), bool))[time] = True
            first = self._messages.get(finding.kind)
            if first is None or time <= first[0] or not self._kinds[finding.kind][first[0]]:
                self._messages[finding.kind] = (time, finding.message)

    @property
    def tolerance(self) -> float:
        """That of the impedances, if most snapshots have one."""
        return float(np.median(self.tolerances)) if len(self.tolerances) else 0.0

    def findings(self) -> list[tuple[int, int, str]]:
        """For each kind: in how many snapshots, first when, and a message."""
        return [
            (int(seen.sum()), int(seen.argmax()), self._messages[kind][1])
            for kind, seen in self._kinds.items()
            if seen.any()
        ]

    def by_meter(self) -> tuple[Ints, Floats, Ints, Ints]:
        """How often each was used, its residuals' sum, its flags, and their commonest cause."""
        meters = self.causes.shape[1]
        used, total = np.zeros(meters, int), np.zeros(meters)
        for time in range(len(self.vm)):
            if self.is_done[time] and time not in self.failures:
                residuals = self._residuals[time]
                used += (is_used := ~np.isnan(residuals))
                np.add(total, residuals, out=total, where=is_used)
        counts = np.zeros((len(CAUSES), meters), int)
        for causes in self.causes:
            flagged = np.flatnonzero(causes >= 0)
            counts[causes[flagged], flagged] += 1
        return used, total, counts.sum(axis=0), np.where(counts.any(axis=0), counts.argmax(0), -1)
