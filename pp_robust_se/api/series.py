"""`estimate_series`: many snapshots of a grid that may change."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.account import short_labels
from ..adapter.geometry import neighbourhoods
from ..adapter.internals import Net
from ..adapter.stations import places_in
from ..bad_data.causes import CAUSES
from ..errors import WARNING_FILTERS, listing, warn
from ..findings import Status
from ..model.sequences import PHASES
from ..plotting.pages import page_of
from ..plotting.series import series_pictures
from ..report import limits
from ..report.document import Document
from ..report.series import of_series
from ..result import violation_table
from ..series.episodes import Episode
from ..series.events import Clock, event_table, in_order
from ..series.history import History
from ..series.outputs import Output, blank_outputs, elements_of, read_outputs
from ..series.phases import learn_phases
from ..series.recording import Recording
from ..series.replay import Replay
from ..series.tally import Tally
from ..series.workers import Workers


@dataclass(frozen=True, eq=False)
class SeriesResult:
    """True only if every snapshot succeeded.

    Attributes:
        vm_pu, va_degree: Time × bus, or time × (bus, phase) if readings have a phase; NaN where
            there is no estimate.
        bad: Time × measurement.
        success: By time.
        failures: The `status` and `message` of each snapshot that failed, by time.
        meters: For each row of `net.measurement`: in how many snapshots it was `used` and
            `flagged`, the `flagged_share`, its `mean_residual` in its own unit, and the
            `usual_cause` of its flags.
        outputs: Time × element, for each (table, column) that was asked for.
        events: One row for each episode of an error, from its `start` to its `end`.
        violations: Those of each snapshot, as in an `EstimationResult`, with their `time`.
        losses: `p_mw` and `p_std_mw` by time: the losses of all branches, and their uncertainty.
    """

    vm_pu: pd.DataFrame
    va_degree: pd.DataFrame
    bad: pd.DataFrame
    success: pd.Series
    failures: pd.DataFrame
    meters: pd.DataFrame
    outputs: dict[Output, pd.DataFrame] = field(default_factory=dict)
    events: pd.DataFrame = field(default_factory=pd.DataFrame)
    violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    losses: pd.DataFrame = field(default_factory=pd.DataFrame)
    _document: Document = field(default_factory=lambda: Document("", ""))
    _highest_loading: pd.Series = field(default_factory=pd.Series(dtype=float).copy)
    _replay: Replay | None = None  # for `base_case`
    _labels: dict[Any, str] = field(default_factory=dict)  # of the flagged meters, for plots
    _spans: list[range] = field(default_factory=list)  # of the events, as times may repeat

    def __bool__(self) -> bool:
        return bool(self.success.all())

    def __str__(self) -> str:
        return self._document.text()

    def _repr_html_(self) -> str:
        return self._document.fragment()

    def to_html(self, path: str | Path | None = None) -> str:
        """Return the report as one page, which has its pictures inside and needs no network.

        Args:
            path: A file to write the page to as well.

        Example:
            estimate_series(net, values).to_html("day.html")
        """
        return page_of(self._document, series_pictures(self), path)

    def __repr__(self) -> str:
        return (
            f"<SeriesResult: {self.success.sum()} of {len(self.success)} snapshots succeeded, "
            f"{(self.meters.flagged > 0).sum()} meters flagged, {len(self.events)} events>"
        )


def estimate_series(
    net: Net,
    values: pd.DataFrame,
    *,
    n_jobs: int | None = 1,
    progress: bool = True,
    changes: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    outputs: Iterable[Output] | None = None,
    **options: Any,
) -> SeriesResult:
    """Estimate each row of `values`, and judge the errors that last on all their snapshots.

    The net is not changed.

    Args:
        net: Gives the grid, and the meters with their std_dev.
        values: Time × index or name of `net.measurement`, in the order of time. NaN is a missing
            reading, and so is every reading of a meter that has no column.
        n_jobs: The number of joblib workers; −1 for all cores. The answers do not depend on it.
        progress: Show progress bars.
        changes: Time × element for any (table, column) of the net, such as ("trafo", "tap_pos"),
            ("switch", "closed") or ("load", "p_mw"), with the times of `values`.
        outputs: The (table, column) of the result tables to keep by time, such as
            ("res_line_est", "loading_percent").
        **options: Those of `estimate`, for the algorithms on this package's own core.

    Returns:
        A result that is true if every snapshot succeeded. It holds the voltages by time, the
        `events` and the `violations`, and prints as a report.

    Raises:
        OptionError, MeasurementError, GridError: Each names the remedy.

    Example:
        day = estimate_series(net, values, outputs=[("res_line_est", "loading_percent")])
        print(day, day.vm_pu.min())
    """
    return run_series(net, values, lambda _: None, n_jobs, progress, changes, outputs, **options)


def run_series(
    net: Net,
    values: pd.DataFrame,
    rescue: Callable[[SeriesResult], None],
    n_jobs: int | None = 1,
    progress: bool = True,
    changes: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    outputs: Iterable[Output] | None = None,
    **options: Any,
) -> SeriesResult:
    """Run `estimate_series`. If that is cut short, hand the finished snapshots to `rescue`."""
    with Workers(n_jobs, progress) as workers:
        recording = Recording.read(net, values, changes, workers, dict(options))
        recording, relabelled, _ = learn_phases(recording, is_asked=False)
        phases = recording.readings.phases
        with WARNING_FILTERS:
            wanted = read_outputs(net, outputs, phases)
            blank = blank_outputs(net, wanted, len(values), phases)
        with Tally(len(values), phases * len(net.bus), len(net.measurement), blank) as tally:
            history = History(recording, wanted, tally)
            try:
                episodes = relabelled + history.run()
            except BaseException:  # Ctrl-C, or a worker that has died
                if tally.is_done.any():
                    for time in np.flatnonzero(~tally.is_done).tolist():
                        tally.failures[time] = (Status.NOT_CONVERGED, "The run ended before it.")
                    rescue(_result(recording, tally, wanted, []))
                raise
            with WARNING_FILTERS:
                result = _result(recording, tally, wanted, episodes)
                _warn_of(result, history)
    return replace(result, _replay=Replay(values, changes, options, history.last_jobs()))


def _result(
    recording: Recording,
    tally: Tally,
    wanted: list[Output],
    episodes: list[Episode],
) -> SeriesResult:
    net, times, meters = recording.net, recording.times, recording.readings.index
    buses = net.bus.index
    if recording.readings.phases > 1:
        buses = pd.MultiIndex.from_product([buses, PHASES], names=["bus", "phase"])
    used, total, flagged, usual = tally.by_meter()
    summary = {
        "used": used,
        "flagged": flagged,
        "flagged_share": flagged / np.where(used > 0, used, np.nan),
        "mean_residual": total / np.where(used > 0, used, np.nan),
        "usual_cause": np.array([*CAUSES, ""], object)[usual],
    }
    failed, rows = sorted(tally.failures), np.flatnonzero(flagged)
    bad = np.greater_equal(tally.causes, 0, out=tally.causes.view(bool))  # needs no second table
    broken = [(time, row) for time in sorted(tally.violations) for row in tally.violations[time]]
    violations = violation_table([row for _, row in broken])
    violations.insert(0, "time", times[[time for time, _ in broken]])
    success = pd.Series(~np.isin(np.arange(len(times)), failed), times, name="success")
    failures = pd.DataFrame(
        [tally.failures[t] for t in failed], times[failed], ["status", "message"]
    )
    events = event_table(net, recording.readings, Clock.of(times), episodes)
    by_meter = pd.DataFrame(summary, meters)
    losses = pd.DataFrame(tally.totals[:, :2], times, ["p_mw", "p_std_mw"])

    places = places_in(net, recording.readings)
    adjoining = neighbourhoods(
        net, {row.element for _, row in broken if row.element_type == "bus" and row.is_likely}
    )
    broken_limits = limits.of_series(tally.violations, times, places.element, adjoining)
    return SeriesResult(
        violations=violations,
        losses=losses,
        _document=of_series(
            success, failures, events, by_meter, losses.p_mw, broken_limits, places
        ),
        _highest_loading=pd.Series(tally.totals[:, 2], times),
        vm_pu=pd.DataFrame(tally.vm, times, buses, copy=False),
        va_degree=pd.DataFrame(tally.va, times, buses, copy=False),
        bad=pd.DataFrame(bad, times, meters, copy=False),
        success=success,
        failures=failures,
        meters=by_meter,
        outputs={
            output: pd.DataFrame(table, times, elements_of(net, output[0]), copy=False)
            for output, table in zip(wanted, tally.outputs, strict=True)
        },
        events=events,
        _labels=dict(zip(meters[rows], short_labels(net, recording.readings, rows), strict=True)),
        _spans=[episode.times for episode in in_order(episodes)],
    )


def _warn_of(result: SeriesResult, history: History) -> None:
    tally, recording = history.tally, history.recording
    if tally.tolerance and recording.options.model_tolerance == "auto":
        warn(
            f"The impedances are off by about {tally.tolerance:.1%} throughout, and the "
            f"estimate allows for that. Pass model_tolerance={tally.tolerance:.2g} to say so."
        )
    times, options = result.success.index, recording.options
    for count, first, message in tally.findings():
        warn(f"In {count} of {len(times)} snapshots, first at {times[first]}: {message}")
    of_model = result.events.query("element_type != 'measurement' and kind != 'noise'")
    for _, alike in of_model.groupby("kind", sort=False):
        more = f" The result's `events` has {len(alike) - 1} more of this kind."
        warn(alike.message.iloc[0] + (more if len(alike) > 1 else ""))
    if len(result.failures):
        warn(
            f"{len(result.failures)} of {len(times)} snapshots failed, at "
            f"{listing(result.failures.index, 5)}. The result's `failures` says why."
        )
    if result.success.any() and len(unused := result.meters.index[result.meters.used == 0]):
        warn(
            f"Row {listing(unused)} of net.measurement was skipped in every snapshot: it has no "
            "value or no std_dev, or its element is dead or not observable."
        )
    profiles = [(s.table, s.column) for s in recording.changes.profiles if s.values.dtype != bool]
    if profiles and not options.pseudo_measurements and options.zero_injection != "zero_pwr_bus":
        warn(
            f"The changes to {listing(map('.'.join, profiles))} add no readings. To fill the gaps "
            "between the meters with them, pass pseudo_measurements=0.3."
        )
