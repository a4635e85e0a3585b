"""One snapshot of a finished series, estimated again for its base case.

A series keeps only its voltages. To keep all that a base case needs would take ten times as much.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..adapter.changes import at_time, with_settings
from ..adapter.edits import edited
from ..adapter.internals import Net
from ..adapter.operating_point import OperatingPoint
from ..adapter.table import Readings
from ..errors import WARNING_FILTERS, UnobservableError
from ..findings import Status
from ..method.estimator import Estimator
from .outcome import Request, estimate_under
from .recording import Job, Recording
from .workers import Workers


@dataclass(frozen=True)
class Replay:
    """The arguments of a series but for its net, and what it knew of some snapshots in the end."""

    values: pd.DataFrame
    changes: Mapping[Any, Any] | None
    keywords: dict[str, Any]
    jobs: dict[int, Job]

    def at(self, net: Net, time: int) -> tuple[Net, OperatingPoint | None]:
        """Return the net as it was at the snapshot with this number, and its estimate."""
        job = self.jobs.get(time, Job((), Request([])))
        with Workers(1, False) as workers:
            recording = Recording.read(net, self.values, self.changes, workers, dict(self.keywords))
            ((_, point),) = recording.run(_operating_point, [time], lambda _: job, "")
        with WARNING_FILTERS:
            settings = at_time([*recording.changes.of_grid, *recording.changes.profiles], time)
            then = edited(with_settings(net, settings), job.errors)
        return then, point if isinstance(point, OperatingPoint) else None


def _operating_point(
    estimator: Estimator, readings: Readings, request: Request
) -> OperatingPoint | None:
    try:
        estimate = estimate_under(estimator, readings, request)[0]
    except UnobservableError:
        return None
    return OperatingPoint.of(estimate) if estimate.status is Status.SUCCESS else None
