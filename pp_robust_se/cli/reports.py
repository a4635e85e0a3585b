"""A result in three forms: text for people, a record for programs, and tables for files."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapter.internals import Net
from ..adapter.labels import name_of
from ..adapter.table import names_of
from ..api.calibration import Calibration
from ..api.observability import Observability
from ..api.series import SeriesResult
from ..errors import listing
from ..report import metering
from ..result import EstimationResult

ESTIMATE_TABLES = ("bus", "measurement", "line", "trafo", "trafo3w", "violations")
SERIES_TABLES = ("vm_pu", "va_degree", "events", "meters", "bad", "failures", "violations")
CALIBRATION_TABLES = ("meters", "branches", "events")
SUGGESTION_TABLES = ("suggested",)
OBSERVABILITY_TABLES = ("buses", "critical", "suggested")


class Report(NamedTuple):
    failure: str  # empty on success
    text: str
    record: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    @property
    def success(self) -> bool:
        return not self.failure


def of_estimate(net: Net, result: EstimationResult, by_phase: bool) -> Report:
    keys = ("status", "num_iterations", "lam", "noise_scale", "threshold", "model_tolerance")
    record = {key: getattr(result, key) for key in keys}
    record["findings"] = [dataclasses.asdict(finding) for finding in result.findings]
    if not result:
        return Report(" ".join([result.message, *map(str, result.findings)]), "", record, {})
    of = "_3ph" * by_phase
    sources = {name: f"res_{name}{of * (name != 'measurement')}_est" for name in ESTIMATE_TABLES}
    tables = {
        name: _named(net, name, net[table]) for name, table in sources.items() if table in net
    }
    for name in tables:
        if (std := net.get(f"res_{name}{of}_std_est")) is not None:
            tables[name] = tables[name].join(std.add_suffix("_std"))
    for name in {"trafo", "trafo3w"} & tables.keys():
        tables[name] = tables[name].join(net[f"res_{name}_tap_est"])
    tables["violations"] = record["violations"] = result.violations
    record |= {"bad": tables["measurement"].query("bad"), "buses": tables["bus"]}
    return Report("", str(result), record, tables)


def of_series(net: Net, result: SeriesResult) -> Report:
    meters, (time, meter) = _named(net, "measurement", result.meters), np.nonzero(result.bad)
    bad = meters.iloc[meter, :1].reset_index().set_axis(result.bad.index[time])
    frames = (
        *map(_flat, (result.vm_pu, result.va_degree)),
        result.events,
        meters,
        bad,
        result.failures,
        result.violations,
    )
    tables = dict(zip(SERIES_TABLES, frames, strict=True))
    tables |= {".".join(output): table for output, table in result.outputs.items()}
    count, failures = len(result.success), result.failures
    flagged = meters[meters.flagged > 0].sort_values("flagged", ascending=False, kind="stable")
    failure = ""
    if len(failures):
        first = f"The first is at {failures.index[0]}: {failures.message.iloc[0]}"
        failure = f"{len(failures)} of {count} snapshots failed. {first}"
    record = {"snapshots": count, "failures": failures, "events": result.events, "meters": flagged}
    return Report(failure, str(result), record | {"violations": result.violations}, tables)


def of_calibration(net: Net, calibration: Calibration) -> Report:
    meters, branches = _named(net, "measurement", calibration.meters), calibration.branches
    tables = dict(zip(CALIBRATION_TABLES, (meters, branches, calibration.events), strict=True))
    record = {"model_tolerance": calibration.model_tolerance, **tables}
    return Report("", str(calibration), record, tables)


def of_observability(net: Net, found: Observability) -> Report:
    island = {bus: k for k, buses in enumerate(found.islands) for bus in buses}
    buses = pd.DataFrame({"island": pd.Series(island, dtype=int)}).sort_index()
    buses["observable"] = ~buses.index.isin(found.unobservable_buses)
    critical = _named(net, "measurement", pd.DataFrame(index=found.critical))
    suggested = found.suggested_measurements
    frames = (_named(net, "bus", buses), critical, suggested)
    record = {
        "observable": found.observable,
        **{k: v for k, v in vars(found).items() if k != "_document"},
    }
    failure = "" if found else f"Bus {listing(found.unobservable_buses)} is not observable."
    return Report(failure, str(found), record, dict(zip(OBSERVABILITY_TABLES, frames, strict=True)))


def of_suggestion(net: Net, suggested: pd.DataFrame, target: str) -> Report:
    text = metering.of_suggestion(suggested, target, partial(name_of, net)).text()
    return Report("", text, {"suggested": suggested}, {"suggested": suggested})


def plain(value: Any) -> Any:
    """In the types that JSON has. A table becomes a list of its rows."""
    if isinstance(value, pd.DataFrame):
        value = value.reset_index(drop=value.index.name is None).to_dict("records")
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value) or value in (np.inf, -np.inf):
        return None
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    return value if isinstance(value, int | float) else str(value)


def _named(net: Net, table: str, results: pd.DataFrame) -> pd.DataFrame:
    results = results.rename_axis(table)
    names = pd.Series(names_of(net[table]), net[table].index, object)
    results.insert(0, "name", names.reindex(results.index))
    return results


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """One row of headers, as in 7.a for a phase of bus 7."""
    if table.columns.nlevels == 1:
        return table
    return table.set_axis([f"{bus}.{phase}" for bus, phase in table.columns], axis=1)
