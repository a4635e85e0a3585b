"""A result in three forms: text for people, a record for programs, and tables for files."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapter.internals import Net
from ..adapter.table import names_of
from ..api.calibration import Calibration
from ..api.observability import Observability
from ..api.series import SeriesResult
from ..errors import listing
from ..result import EstimationResult, section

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
    for name in (name for name in tables if name != "measurement"):
        tables[name] = (
            tables[name].join(net[f"res_{name}{of}_std_est"].add_suffix("_std"))
            if f"res_{name}{of}_std_est" in net
            else tables[name]
        )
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
    faulty, changed = meters[meters.fault != ""], branches[branches.factor != 1]
    lines = [f"{repr(calibration).strip('<>')}."]
    lines += section(
        "Meters",
        (
            f"{_label(m)}: {m.fault} (gain {m.gain:.4g}, offset {m.offset:.3g}, "
            f"std_dev {m.std_dev:.3g})"
            for m in faulty.itertuples()
        ),
    )
    lines += section(
        "Impedances",
        (
            f"{b.element_type} {b.element}: times {b.factor:.3g} ± {b.factor_std:.2g}"
            for b in changed.sort_values("fault", ascending=False, kind="stable").itertuples()
        ),
    )
    lines += section("Events", calibration.events.message)
    tables = dict(zip(CALIBRATION_TABLES, (meters, branches, calibration.events), strict=True))
    record = {"model_tolerance": calibration.model_tolerance, **tables}
    return Report("", "\n".join(lines), record, tables)


def of_observability(net: Net, found: Observability) -> Report:
    island = {bus: k for k, buses in enumerate(found.islands) for bus in buses}
    buses = pd.DataFrame({"island": pd.Series(island, dtype=int)}).sort_index()
    buses["observable"] = ~buses.index.isin(found.unobservable_buses)
    critical = _named(net, "measurement", pd.DataFrame(index=found.critical))
    suggested = found.suggested_measurements
    lines = [f"The grid is {'' if found else 'not '}observable."]
    lines += section("No other reading checks", map(_label, critical.itertuples()))
    lines += section(
        "Meters to add",
        (
            f"{m.measurement_type} at {m.element_type} {m.element}{f' ({m.side})' * bool(m.side)}"
            + f", phase {getattr(m, 'phase', '')}" * hasattr(m, "phase")
            for m in suggested.itertuples()
        ),
    )
    frames = (_named(net, "bus", buses), critical, suggested)
    record = {"observable": found.observable, **vars(found)}
    failure = "" if found else f"Bus {listing(found.unobservable_buses)} is not observable."
    return Report(
        failure, "\n".join(lines), record, dict(zip(OBSERVABILITY_TABLES, frames, strict=True))
    )


def of_suggestion(suggested: pd.DataFrame, target: str) -> Report:
    places = suggested.fillna({"side": ""}).groupby("place")
    lines = section(
        "Meters to add, best first",
        (
            listing(dict.fromkeys(rows.measurement_type))
            + f" at {first.element_type} {first.element}"
            + f" ({first.side})" * bool(first.side)
            + f": {target} is then known to {first.std_left:.3g}"
            for _, rows in places
            for first in rows.head(1).itertuples()
        ),
    )
    return Report("", "\n".join(lines), {"suggested": suggested}, {"suggested": suggested})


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


def _label(meter: Any) -> str:
    return f"row {meter.Index}" + f" ({meter.name})" * bool(meter.name)
