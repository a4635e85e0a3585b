"""`calibrate`: the gains, offsets, noise and impedances that a series shows."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.account import short_labels, unit_of
from ..adapter.edits import edited, with_factors
from ..adapter.grid import require_net
from ..adapter.internals import Net
from ..adapter.stations import places_in
from ..adapter.table import LABELS, UNKNOWN_PHASE, Readings, read_table, with_numbers, with_phases
from ..adapter.three_phase.labels import relabelled
from ..adapter.values import read_values
from ..arrays import Floats, Ints
from ..calibration.pooling import Pool
from ..calibration.tables import Tables
from ..calibration.validation import changed_meters, often_flagged
from ..errors import WARNING_FILTERS, GridError, MeasurementError, listing, warn
from ..hypotheses.devices import MeterError, Reversed
from ..hypotheses.phases import WrongPhase
from ..model.quantities import Kind
from ..model.sequences import PHASES
from ..plotting.pages import page_of
from ..plotting.series import calibration_pictures
from ..report.document import Document
from ..report.metering import of_calibration
from ..series.corrections import corrected
from ..series.episodes import Episode
from ..series.events import Clock, event_table
from ..series.frozen import Frozen, find_repeats
from ..series.history import History
from ..series.meter_log import Missing
from ..series.phases import learn_phases
from ..series.recording import Recording
from ..series.tally import Tally
from ..series.workers import Workers

_LEAST_SNAPSHOTS = 8  # with fewer, a lasting error is not told from a passing one


@dataclass(frozen=True, eq=False)
class Calibration:
    """A meter reads gain × true + offset. What is not beyond doubt stays as it was.

    Attributes:
        meters: For each row of `net.measurement`: its `fault`, or "" for none; its `gain`, `offset`
            and real `std_dev`, each with a standard deviation (`gain_std` and so on); and whether
            the data have `determined` it, or else a `remark`. With three phases also its `phase`
            and, for a single-phase meter, the `phase_probability` of that.
        branches: `element_type`, `element`, `fault`, the `factor` on the impedance, `factor_std`,
            `determined` and `remark`.
        events: The episodes that were allowed for, laid out as in a `SeriesResult`.
        model_tolerance: The relative standard deviation of the errors in the net's impedances.
    """

    meters: pd.DataFrame
    branches: pd.DataFrame
    events: pd.DataFrame
    model_tolerance: float
    _times: pd.Index = field(default_factory=lambda: pd.Index([]))
    _episodes: list[Episode] = field(default_factory=list)  # those that `meters` does not hold
    _labels: dict[Any, str] = field(default_factory=dict)  # of the faulty meters, for plots
    _voltmeters: frozenset[Any] = frozenset()  # among those
    _document: Document = field(default_factory=lambda: Document("", ""))

    def __str__(self) -> str:
        return self._document.text()

    def _repr_html_(self) -> str:
        return self._document.fragment()

    def to_html(self, path: str | Path | None = None) -> str:
        """Return the report as one page with its picture inside, and write it to any `path`."""
        return page_of(self._document, calibration_pictures(self), path)

    def __repr__(self) -> str:
        meters, branches = self.meters, self.branches
        return (
            f"<Calibration: {(meters.fault != '').sum()} of {len(meters)} meters faulty, "
            f"{(branches.factor != 1).sum()} of {len(branches)} impedances corrected, "
            f"{(~meters.determined).sum()} meters and {(~branches.determined).sum()} impedances "
            "not determined>"
        )

    def apply(self, net: Net, values: pd.DataFrame) -> tuple[Net, pd.DataFrame]:
        """Corrected copies of the net and of the values, which may be those of other times.

        Frozen and dead stretches become NaN, and so do the flagged values of a meter that is
        `erratic` or `intermittent`. A tap or a switch is set only if it was wrong
        throughout. The tables are used as they are now, so an edit of them counts.
        """
        with WARNING_FILTERS:
            require_net(net)
            readings = read_table(net, net.get("measurement"))
            meters = self._meters_of(net)
            table = read_values(values, net.measurement, readings.scale)
            gain, offset, std = meters[["gain", "offset", "std_dev"]].to_numpy(float).T
            rows = table.at(list(range(len(values))))
            order = self.meters.index
            for episode in self._episodes:  # the meters may have been reordered since
                positions = readings.index.get_indexer(order[list(episode.hypothesis.readings)])
                error = replace(episode.hypothesis, readings=tuple(positions))
                when = self._when(episode, values.index)
                rows[when] = corrected(rows[when], readings, [error])[0]
            for repeats in find_repeats(table, readings):
                if repeats.is_improbable:
                    rows[repeats.start : repeats.stop, repeats.row] = np.nan
            rows -= offset
            rows /= gain
            errors = [episode.hypothesis for episode in self._episodes]
            factors = self.branches.set_index(["element_type", "element"]).factor
            net = with_factors(edited(copy.deepcopy(net), errors), factors)
            net["measurement"] = with_numbers(
                net.measurement, (readings.value - offset) / gain, std
            )
            if "phase" in meters:
                net = _on_their_phases(net, readings, meters.phase.to_numpy())
            return net, pd.DataFrame(
                rows[:, table.position], values.index.copy(), values.columns.copy()
            )

    def _meters_of(self, net: Net) -> pd.DataFrame:
        if len(odd := net.measurement.index.symmetric_difference(self.meters.index, sort=False)):
            raise MeasurementError(
                f"Row {listing(odd)} is in only one of net.measurement and the calibration. Pass "
                "the net that was calibrated.",
                odd,
            )
        corrected_branches = self.branches[self.branches.factor != 1]
        pairs = zip(corrected_branches.element_type, corrected_branches.element, strict=True)
        if gone := [f"{table} {k}" for table, k in pairs if k not in net[table].index]:
            raise GridError(f"The net has no {listing(gone)}. Pass the net that was calibrated.")
        return self.meters.loc[net.measurement.index]

    def _when(self, episode: Episode, times: pd.Index) -> slice | np.ndarray:
        if times.equals(self._times):
            return slice(episode.start, episode.stop)
        if not isinstance(times, pd.DatetimeIndex):  # other tables count their rows anew
            return slice(0)
        return times.isin(self._times[episode.start : episode.stop])


def calibrate(
    net: Net,
    values: pd.DataFrame,
    *,
    n_jobs: int | None = 1,
    progress: bool = True,
    changes: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    **options: Any,
) -> Calibration:
    """Learn each meter's gain, offset and noise, and each branch's impedance, from a series.

    The arguments are those of `estimate_series`, and the net is not changed. A `model_tolerance`
    says how far the impedances are likely to be off; "auto" learns that too.

    Returns:
        The corrections of the `meters` and the `branches`, which its `apply` makes on copies.

    Raises:
        MeasurementError: Also if fewer than 8 snapshots can be estimated.

    Example:
        better_net, better_values = calibrate(net, values).apply(net, values)
    """
    with Workers(n_jobs, progress) as workers:
        recording = Recording.read(net, values, changes, workers, options)
        given = recording.readings
        recording, moved, probability = learn_phases(recording, is_asked=True)
        times, found, is_loose = _history(recording)
        if turned := [e for e in found if _is_wrong_order(e, len(values))]:
            recording = recording.with_phases(_in_right_order(recording.readings, turned))
        found = [episode for episode in found if not isinstance(episode.hypothesis, Missing)]
        episodes = [episode for episode in found if _is_mended(episode)]
        pool = Pool(recording, times, episodes)
        equations, is_settled = pool.run(is_loose or len(found) > len(episodes))
        if changed := [*changed_meters(pool)]:
            pool.known = episodes = episodes + changed
            equations, is_settled = pool.run(has_large_errors=False)
    stray = [*often_flagged(pool)]
    throughout = [e for e in episodes if len(e.times) == len(values)]
    is_reversed = [e for e in throughout if isinstance(e.hypothesis, Reversed)]
    kept = [
        e
        for e in episodes
        if (e in throughout if e.hypothesis.is_model_error else e not in is_reversed)
        and not e.hypothesis.is_general
    ]
    with WARNING_FILTERS:
        tables = Tables(pool, equations, is_settled)
        meters = tables.meters(is_reversed, stray)
        if recording.readings.phases > 1:
            meters = _with_phases(meters, given, recording.readings, probability)
        faulty = np.flatnonzero((meters.fault != "") | meters.remark.str.startswith("one of"))
        labels = short_labels(net, recording.readings, faulty)
        if left_out := len(values) - equations.snapshots:
            warn(
                f"{left_out} of {len(values)} snapshots failed, and have no part in the "
                "calibration. The `failures` of estimate_series say why."
            )
        if not is_settled:
            warn(
                "The calibration has not settled everywhere, and has left those meters as they "
                "were. Some error may change along the series: check the events of "
                "estimate_series, and calibrate shorter parts."
            )
        branches, readings = tables.branches(), recording.readings
        events = event_table(
            net, readings, Clock.of(values.index), moved + turned + episodes + stray
        )
        names = places_in(net, readings), lambda row: unit_of(readings, readings.index.get_loc(row))
        return Calibration(
            meters=meters,
            branches=branches,
            events=events,
            _document=of_calibration(meters, branches, events, len(values), *names),
            model_tolerance=pool.errors.tolerance,
            _times=values.index.copy(),
            _episodes=[replace(episode, example=None) for episode in kept + stray],
            _labels=dict(zip(meters.index[faulty], labels, strict=True)),
            _voltmeters=frozenset(meters.index[faulty[recording.readings.kind[faulty] == Kind.V]]),
        )


def _history(recording: Recording) -> tuple[list[int], list[Episode], bool]:
    """The snapshots that succeed, the episodes, and whether all impedances seem off."""
    count, least = len(recording.times), _LEAST_SNAPSHOTS
    if count < least:
        raise MeasurementError(
            f"A calibration needs {least} snapshots or more, and values has {count}."
        )
    nodes = recording.readings.phases * len(recording.net.bus)
    with Tally(count, nodes, recording.values.meters, []) as tally:
        episodes = History(recording, [], tally).run()
    times = [time for time in range(count) if time not in tally.failures]
    if len(times) < least:
        failed = sorted(tally.failures)
        raise MeasurementError(
            f"A calibration needs {least} snapshots or more, and only {len(times)} can be "
            f"estimated. Those at {listing(recording.times[failed], 5)} fail. "
            f"{tally.failures[failed[0]][1]}"
        )
    return times, episodes, tally.tolerance > 0


def _is_wrong_order(episode: Episode, snapshots: int) -> bool:
    is_lasting = episode.is_applied and 2 * episode.found * len(episode.times) > snapshots
    return isinstance(episode.hypothesis, WrongPhase) and is_lasting and not episode.rivals


def _in_right_order(readings: Readings, episodes: list[Episode]) -> Ints:
    """Return each reading's phase, once the three-phase meters of these episodes are relabelled."""
    phases = readings.phase.copy()
    place = np.column_stack([readings.table, readings.position, readings.side, readings.kind])
    for wrong in (each.hypothesis for each in episodes if isinstance(each.hypothesis, WrongPhase)):
        rows = (place[:, None] == place[list(wrong.readings)]).all(axis=2).any(axis=1)
        rows &= (readings.phase >= 0) & ~readings.is_between_phases
        phases[rows] = np.take(wrong.order, readings.phase[rows])
    return phases


def _with_phases(
    meters: pd.DataFrame, given: Readings, found: Readings, probability: Floats
) -> pd.DataFrame:
    label = np.where(given.is_between_phases, given.label, found.phase)
    is_wrong = (label != given.label) & (given.label != UNKNOWN_PHASE) & (meters.fault == "")
    phase = np.array([*LABELS, None], object)[label]
    return meters.assign(
        fault=meters.fault.mask(is_wrong, "phase"), phase=phase, phase_probability=probability
    )


def _on_their_phases(net: Net, readings: Readings, phases: np.ndarray) -> Net:
    found = pd.Index(PHASES).get_indexer(phases)
    net, _ = relabelled(net, readings, np.where(found >= 0, found, readings.phase))
    net["measurement"] = with_phases(
        net.measurement, phases, (found >= 0) & (found != readings.label)
    )
    return net


def _is_mended(episode: Episode) -> bool:
    """Whether it is taken as found. Gains and impedances are left to the calibration itself."""
    error = episode.hypothesis
    if error.is_general:  # whichever of its rivals is right, it takes up the mismatch
        return episode.is_applied
    if episode.rivals or not (episode.is_applied or isinstance(error, Frozen)):
        return False
    if not isinstance(error, MeterError):
        return error.is_editable and error.kind != "impedance"
    # A single reversed reading is only flagged, which may come and go.
    return bool(error.label and (episode.found or not isinstance(error, Reversed)))
