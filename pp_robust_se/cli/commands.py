"""What each command reads, calls and writes. Its keywords are those of `arguments`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..adapter.internals import Net
from ..adapter.table import read_table
from ..api.calibration import calibrate
from ..api.estimate import estimate, estimate_3ph
from ..api.observability import observability
from ..api.series import SeriesResult, run_series
from ..api.suggestions import suggest_meters
from ..errors import OptionError
from ..files import read_measurements, read_series
from ..files.changes import read_changes
from ..files.nets import load_net
from ..plotting.grid_map import snapshot_pictures
from ..plotting.pages import page_of
from ..series.outputs import elements_of, read_outputs
from . import reports
from .reports import Report
from .writing import (
    Writers,
    check_fit,
    check_targets,
    net_writers,
    paths_of,
    table_writers,
    with_units,
    write_all,
)

_TABLES, _NETS = (".csv", ".xlsx"), (".json", ".xlsx")
_PAGE = ".html"
Page = Callable[[Path], str]  # writes the report as a page


class Command:
    """Takes the files out of the arguments. What is left are the options of the call."""

    def __init__(self, given: dict[str, Any]) -> None:
        def take(*names: str) -> dict[str, Any]:
            return {name: given.pop(name) for name in names if name in given}

        self.inputs: dict[str, Path] = take("grid", "readings", "values", "changes")
        self.targets: dict[str, Path] = take("out", "save_net", "save_values")
        self.out = self.targets.get("out")
        self._text, self._good = take("decimal", "encoding"), take("good")
        self._sheets = take("sheet", "readings_sheet", "changes_sheet")
        self._dates, self.options = take("dayfirst", "date_format"), given
        self._of_values = take("every", "max_age", "interval")
        self._units: dict[str, str] = dict(given.pop("unit", ()))  # under "" for all meters
        if "columns" in given:
            self._of_values["columns"] = {}
            for role, header in given.pop("columns"):
                self._of_values["columns"].setdefault(role, []).extend(filter(None, [header]))
        self._labels = given.pop("labels", None)
        self.report = Report("", "", {}, {})  # kept here, so that it outlives a failed write
        self.written: list[Path] = []

    def estimate(self) -> None:
        self._check(reports.ESTIMATE_TABLES, out=(".csv", *_NETS, _PAGE))
        net = self._net()
        net_to = self.out if self.out and self.out.suffix.lower() in _NETS else None
        if net_to:
            net_writers(net_to, net)  # which refuses a net that does not fit
        by_phase = read_table(net, net.get("measurement")).phases > 1
        result = (estimate_3ph if by_phase else estimate)(net, **self.options)
        self.report = reports.of_estimate(net, result, by_phase)
        if result:
            page = partial(page_of, result._document, snapshot_pictures(net, result, by_phase))
            self._write(net_writers(net_to, net) if net_to else self._tables(page))

    def series(self) -> None:
        outputs = list(dict.fromkeys(self.options.get("outputs", ())))
        self._check([*reports.SERIES_TABLES, *map(".".join, outputs)], out=(*_TABLES, _PAGE))
        net, values, changes = self._recording()
        if self.out:
            phases = read_table(net, net.get("measurement")).phases
            widths = [
                len(elements_of(net, output[0])) for output in read_outputs(net, outputs, phases)
            ]
            check_fit(self.out, len(values), max([phases * len(net.bus), *widths]))

        def rescue(done: SeriesResult) -> None:
            if self.out and done.success.any():
                out = self.out.with_suffix(f".partial{self.out.suffix}")
                writers = _writers(out, reports.of_series(net, done), done.to_html)
                check_targets(list(writers), self.inputs.values())
                self._write(writers)

        result = run_series(net, values, rescue, changes=changes, **self.options)
        self.report = reports.of_series(net, result)
        if result.success.any():
            self._write(self._tables(result.to_html))

    def calibrate(self) -> None:
        self._check(
            reports.CALIBRATION_TABLES, out=(*_TABLES, _PAGE), save_net=_NETS, save_values=_TABLES
        )
        net, values, changes = self._recording()
        if values_to := self.targets.get("save_values"):
            check_fit(values_to, *values.shape)
        if net_to := self.targets.get("save_net"):
            net_writers(net_to, net)  # which refuses a net that does not fit
        calibration = calibrate(net, values, changes=changes, **self.options)
        self.report = reports.of_calibration(net, calibration)
        writers = self._tables(calibration.to_html)
        if net_to or values_to:
            net, values = calibration.apply(net, values)
            writers |= net_writers(net_to, net) if net_to else {}
            writers |= (
                table_writers(values_to, {"values": with_units(net, values)}) if values_to else {}
            )
        self._write(writers)

    def observability(self) -> None:
        self._check(reports.OBSERVABILITY_TABLES, out=_TABLES)
        net = self._net()
        self.report = reports.of_observability(net, observability(net, **self.options))
        self._write(self._tables())

    def suggest(self) -> None:
        self._check(reports.SUGGESTION_TABLES, out=_TABLES)
        suggested = suggest_meters(net := self._net(), **self.options)
        self.report = reports.of_suggestion(net, suggested, self.options.get("target", "vm_pu"))
        self._write(self._tables())

    def _check(self, tables: Any, **suffixes: tuple[str, ...]) -> None:
        paths = []
        for name, path in self.targets.items():
            if path.suffix.lower() not in suffixes[name]:
                raise OptionError(f"{path} must end in {' or '.join(suffixes[name])}.")
            paths += paths_of(path, tables) if name == "out" else [path]
        check_targets(paths, self.inputs.values())

    def _net(self) -> Net:
        net = load_net(self.inputs["grid"])
        if path := self.inputs.get("readings"):
            option = "readings_sheet" if "values" in self.inputs else "sheet"
            with self._sheet(option) as sheet:
                forms = self._text | self._good
                net["measurement"] = read_measurements(path, net=net, sheet=sheet, **forms)
        return net

    def _recording(self) -> tuple[Net, pd.DataFrame, Any]:
        if "" in self._units and len(self._units) > 1:
            raise OptionError("--unit is either one for all values, or METER=UNIT for each meter.")
        net, forms = self._net(), self._text | self._dates
        values = read_series(
            self.inputs["values"],
            net=net,
            sheet=self._sheets.get("sheet"),
            unit=self._units.get("", self._units or None),
            **forms | self._good | self._of_values,
        )
        changes = None
        if path := self.inputs.get("changes"):
            with self._sheet("changes_sheet") as sheet:
                changes = read_changes(path, net, values.index, self._labels, sheet=sheet, **forms)
        return net, values.rename_axis(columns=self._labels), changes

    @contextmanager
    def _sheet(self, option: str) -> Iterator[str | None]:
        """Give the sheet that this option chooses, and make an error that asks for one name it."""
        try:
            yield self._sheets.get(option)
        except OptionError as error:
            raise OptionError(str(error).replace(" sheet=", f" {option}=")) from None

    def _tables(self, page: Page | None = None) -> Writers:
        return _writers(self.out, self.report, page) if self.out else {}

    def _write(self, writers: Writers) -> None:
        write_all(writers)
        self.written = list(writers)


def _writers(out: Path, report: Report, page: Page | None) -> Writers:
    return (
        {out: page} if page and out.suffix.lower() == _PAGE else table_writers(out, report.tables)
    )
