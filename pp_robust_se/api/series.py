"""`estimate_series`: many snapshots of one grid."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapter.assembly import build_model
from ..adapter.grid import read_grid
from ..adapter.internals import Net
from ..adapter.start import INITS, start_state, start_voltages
from ..adapter.table import read_numbers, read_table
from ..arrays import Floats, Ints, Mask, wrap_angle
from ..errors import (
    WARNING_FILTERS,
    MeasurementError,
    OptionError,
    UnobservableError,
    listing,
    warn,
)
from ..faults.causes import CAUSES
from ..findings import Status
from ..method.estimator import Estimator
from ..method.status import state_findings
from ..model.metered_network import MeteredNetwork
from ..options import OWN_ALGORITHMS, Options, require_choice

LARGEST_BATCH = (
    32  # snapshots; each batch redoes the observability test, about half a snapshot's work
)


@dataclass(frozen=True, eq=False)
class SeriesResult:
    """True only if every snapshot succeeded.

    Attributes:
        vm_pu, va_degree: Time × bus; NaN where there is no estimate.
        bad: Time × measurement.
        success: By time.
        failures: The `status` and `message` of each snapshot that failed, by time.
        meters: For each row of `net.measurement`: in how many snapshots it was `used` and
            `flagged`, the `flagged_share`, its `mean_residual` in its own unit, and the
            `usual_cause` of its flags.
    """

    vm_pu: pd.DataFrame
    va_degree: pd.DataFrame
    bad: pd.DataFrame
    success: pd.Series
    failures: pd.DataFrame
    meters: pd.DataFrame

    def __bool__(self) -> bool:
        return bool(self.success.all())

    def __repr__(self) -> str:
        return (
            f"<SeriesResult: {self.success.sum()} of {len(self.success)} snapshots succeeded, "
            f"{(self.meters.flagged > 0).sum()} meters flagged>"
        )


class _Snapshot(NamedTuple):
    status: Status
    message: str = ""
    voltages: Floats | None = None  # buses × (angle, magnitude)
    residuals: Floats | None = None  # of the model's readings; NaN where not used
    causes: Ints | None = None
    findings: tuple[tuple[str, str], ...] = ()


def estimate_series(
    net: Net, values: pd.DataFrame, *, n_jobs: int | None = 1, progress: bool = True, **options: Any
) -> SeriesResult:
    """Estimate each row of `values` as `estimate` would. The net is not changed.

    Args:
        net: Gives the grid, and the meters with their std_dev.
        values: Time × index of `net.measurement`. NaN is a missing reading, and so is every
            reading of a meter that has no column.
        n_jobs: The number of joblib workers; −1 for all cores. The answers do not depend on it.
        progress: Show a progress bar.
        **options: Those of `estimate`, for the algorithms on this package's own core.
    """
    from joblib import delayed, effective_n_jobs
    from tqdm.auto import tqdm

    init = options.pop("init", "flat")
    require_choice("init", init, INITS)
    settings = Options.from_keywords(**options)
    require_choice("algorithm", settings.algorithm, OWN_ALGORITHMS)
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    with WARNING_FILTERS:
        grid = read_grid(net)
        readings = read_table(net, net.get("measurement"))
        columns = _match_columns(values, readings.index)
        model = build_model(grid, readings, settings)
        start = start_state(model, *start_voltages(net, init, init))
    model.no_load_state  # noqa: B018  (once here, and not in each worker)

    each = max(1, math.ceil(len(values) / effective_n_jobs(n_jobs)))
    size = math.ceil(each / math.ceil(each / LARGEST_BATCH))  # so that the workers end together
    tasks = (
        delayed(_estimate_batch)(model, settings, start, batch)
        for batch in _batches(values, columns, len(readings.index), size)
    )
    tally = _Tally(model, len(values), len(readings.index))
    with tqdm(total=len(values), disable=not progress, unit="snapshot") as bar:
        for batch in _in_parallel(tasks, n_jobs):
            for snapshot in batch:
                tally.add(snapshot)
            bar.update(len(batch))

    with WARNING_FILTERS:
        result = tally.result(values.index, net.bus.index, readings.index)
        _warn_of(result, tally)
    return result


def _in_parallel(tasks: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
    """The results in order, with only a few of them in memory."""
    from joblib import Parallel, effective_n_jobs

    # Mapped memory is read-only, and numba would compile every kernel again for that.
    settings = {"batch_size": 1, "max_nbytes": None}
    try:
        streaming = Parallel(n_jobs, return_as="generator", **settings)
    except ValueError:  # a backend such as "multiprocessing" only returns lists
        with Parallel(n_jobs, **settings) as workers:
            while wave := list(itertools.islice(tasks, 4 * effective_n_jobs(n_jobs))):
                yield from workers(wave)
    else:
        yield from streaming(tasks)


def _match_columns(values: pd.DataFrame, index: pd.Index) -> Ints:
    """The position in net.measurement of each column."""
    if not isinstance(values, pd.DataFrame):
        raise OptionError("values must be a DataFrame: time × index of net.measurement.")
    position = index.get_indexer(values.columns)
    # A table that has been through a CSV file has its numbers as text.
    if (position < 0).any() and (as_text := index.astype(str)).is_unique:
        position = as_text.get_indexer(values.columns.astype(str).str.strip())
    garbled = np.zeros(len(position), bool)
    for k, dtype in enumerate(values.dtypes):
        garbled[k] = dtype.kind not in "iuf" and read_numbers(values.iloc[:, k])[1].any()
    faults = {
        "matches no row of net.measurement: label the columns with its index": position < 0,
        "stands twice: keep one": pd.Index(position).duplicated(),
        "holds text that is not a number: write NaN for a missing reading": garbled,
    }
    for fault, columns in faults.items():
        if columns.any():
            names = values.columns[columns]
            raise MeasurementError(f"Column {listing(names)} of values {fault}.", names)
    return position


def _batches(values: pd.DataFrame, columns: Ints, count: int, size: int) -> Iterator[Floats]:
    is_numeric = all(dtype.kind in "iuf" for dtype in values.dtypes)
    for first in range(0, len(values), size):
        rows = values.iloc[first : first + size]
        batch = np.full((len(rows), count), np.nan)
        if is_numeric:
            batch[:, columns] = rows.to_numpy(float, na_value=np.nan)
        else:
            cells = pd.Series(rows.to_numpy(object).ravel())
            batch[:, columns] = read_numbers(cells)[0].reshape(rows.shape)
        yield batch


def _estimate_batch(
    model: MeteredNetwork, options: Options, start: Floats | None, batch: Floats
) -> list[_Snapshot]:
    estimator = Estimator(model, options)
    return [_estimate_snapshot(estimator, values, start) for values in batch]


def _estimate_snapshot(estimator: Estimator, values: Floats, start: Floats | None) -> _Snapshot:
    options = estimator.options
    try:
        solution = estimator.estimate(values, start, options.mend_model)
    except UnobservableError as error:
        return _Snapshot(Status.UNOBSERVABLE, str(error))
    if solution.status is not Status.SUCCESS:
        return _Snapshot(solution.status, solution.message)
    model, rows = solution.model, slice(len(solution.model.source))
    residuals = np.where(solution.fit.problem.active, solution.residuals_as_read, np.nan)
    findings = [error.finding() for error in solution.errors]
    findings += solution.findings + state_findings(solution, options)
    return _Snapshot(
        status=solution.status,
        voltages=model.on_buses(solution.voltages),
        residuals=(residuals / model.meters.per_unit)[rows],
        causes=solution.causes[rows].astype(np.int8),
        findings=tuple({finding.kind: finding.message for finding in findings[::-1]}.items()),
    )


class _Tally:
    """Takes the snapshots in order, and keeps only what the result needs."""

    def __init__(self, model: MeteredNetwork, times: int, meters: int) -> None:
        self.source, self.count = model.source, 0
        self.vm, self.va = np.full((2, times, len(model.buses)), np.nan)
        self.bad: Mask = np.zeros((times, meters), bool)
        self.used, self.total = np.zeros(meters, int), np.zeros(meters)
        self.causes = np.zeros((meters, len(CAUSES)), int)
        self.failures: dict[int, tuple[Status, str]] = {}
        self.findings: dict[str, tuple[int, int, str]] = {}  # how often, first when, and what

    def add(self, snapshot: _Snapshot) -> None:
        now, self.count = self.count, self.count + 1
        if snapshot.voltages is None or snapshot.residuals is None or snapshot.causes is None:
            self.failures[now] = (snapshot.status, snapshot.message)
            return
        self.va[now] = np.degrees(wrap_angle(snapshot.voltages[:, 0]))
        self.vm[now] = snapshot.voltages[:, 1]
        self.bad[now, self.source] = flagged = snapshot.causes >= 0
        self.causes[self.source[flagged], snapshot.causes[flagged]] += 1
        self.used[self.source] += ~np.isnan(snapshot.residuals)
        self.total[self.source] += np.nan_to_num(snapshot.residuals)
        for kind, message in snapshot.findings:
            count, first, message = self.findings.get(kind, (0, now, message))
            self.findings[kind] = (count + 1, first, message)

    def result(self, times: pd.Index, buses: pd.Index, meters: pd.Index) -> SeriesResult:
        flagged, used = self.causes.sum(axis=1), np.where(self.used > 0, self.used, np.nan)
        usual = np.array(CAUSES, object)[self.causes.argmax(axis=1)]
        summary = {
            "used": self.used,
            "flagged": flagged,
            "flagged_share": flagged / used,
            "mean_residual": self.total / used,
            "usual_cause": np.where(flagged > 0, usual, ""),
        }
        failed = list(self.failures)
        return SeriesResult(
            vm_pu=pd.DataFrame(self.vm, times, buses, copy=False),
            va_degree=pd.DataFrame(self.va, times, buses, copy=False),
            bad=pd.DataFrame(self.bad, times, meters, copy=False),
            success=pd.Series(~np.isin(np.arange(len(times)), failed), times, name="success"),
            failures=pd.DataFrame([*self.failures.values()], times[failed], ["status", "message"]),
            meters=pd.DataFrame(summary, meters),
        )


def _warn_of(result: SeriesResult, tally: _Tally) -> None:
    times = result.success.index
    for count, first, message in tally.findings.values():
        warn(f"In {count} of {len(times)} snapshots, first at {times[first]}: {message}")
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
