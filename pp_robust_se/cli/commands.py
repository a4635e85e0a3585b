"""What each command reads, calls and writes. Its keywords are those of `arguments`."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..adapter.internals import Net
from ..adapter.table import read_table
from ..api.calibration import calibrate
from ..api.estimate import estimate
from ..api.observability import observability
from ..api.series import estimate_series
from ..api.three_phase import estimate_3ph
from ..errors import OptionError
from ..files import read_measurements, read_series
from ..files.changes import read_changes
from ..files.nets import load_net
from ..files.writing import (
    Writers,
    check_fit,
    check_targets,
    net_writers,
    paths_of,
    table_writers,
    write_all,
)
from . import reports
from .reports import Report

_TABLES, _NETS = (".csv", ".xlsx"), (".json", ".xlsx")


class Command:
    """Takes the files out of the arguments. What is left are the options of the call."""

    def __init__(self, given: dict[str, Any]) -> None:
        def take(*names: str) -> dict[str, Any]:
            return {name: given.pop(name) for name in names if name in given}

        self.inputs: dict[str, Path] = take("grid", "readings", "values", "changes")
        self.targets: dict[str, Path] = take("out", "save_net", "save_values")
        self.out = self.targets.get("out")
        self._text, self._sheet = take("decimal", "encoding"), take("sheet")
        self._dates, self.options = take("dayfirst"), given
        self.written: list[Path] = []

    def estimate(self) -> Report:
        self._check(reports.ESTIMATE_TABLES, out=(".csv", *_NETS))
        net = self._net()
        by_phase = read_table(net, net.get("measurement")).phases > 1
        result = (estimate_3ph if by_phase else estimate)(net, **self.options)
        report = reports.of_estimate(net, result, by_phase)
        if self.out and report.success and self.out.suffix.lower() != ".csv":
            self._write(net_writers(self.out, net))
        elif report.success:
            self._write(self._tables(report))
        return report

    def series(self) -> Report:
        outputs = [".".join(output) for output in dict.fromkeys(self.options.get("outputs", ()))]
        self._check([*reports.SERIES_TABLES, *outputs], out=_TABLES)
        net, values, changes = self._recording()
        if self.out:
            check_fit(self.out, len(values), read_table(net, net.measurement).phases * len(net.bus))
        result = estimate_series(net, values, changes=changes, **self.options)
        report = reports.of_series(net, result)
        if result.success.any():
            self._write(self._tables(report))
        return report

    def calibrate(self) -> Report:
        self._check(reports.CALIBRATION_TABLES, out=_TABLES, save_net=_NETS, save_values=_TABLES)
        net, values, changes = self._recording()
        if values_to := self.targets.get("save_values"):
            check_fit(values_to, *values.shape)
        calibration = calibrate(net, values, changes=changes, **self.options)
        report = reports.of_calibration(net, calibration)
        writers = self._tables(report)
        if (net_to := self.targets.get("save_net")) or values_to:
            net, values = calibration.apply(net, values)
            writers |= net_writers(net_to, net) if net_to else {}
            writers |= table_writers(values_to, {"values": values}) if values_to else {}
        self._write(writers)
        return report

    def observability(self) -> Report:
        self._check(reports.OBSERVABILITY_TABLES, out=_TABLES)
        net = self._net()
        report = reports.of_observability(net, observability(net, **self.options))
        self._write(self._tables(report))
        return report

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
            sheet = {} if "values" in self.inputs else self._sheet
            net["measurement"] = read_measurements(path, **self._text, **sheet)
        return net

    def _recording(self) -> tuple[Net, pd.DataFrame, Any]:
        net, forms = self._net(), self._text | self._dates
        values = read_series(self.inputs["values"], **forms, **self._sheet)
        path = self.inputs.get("changes")
        return net, values, path and read_changes(path, net, values.index, **forms)

    def _tables(self, report: Report) -> Writers:
        return table_writers(self.out, report.tables) if self.out else {}

    def _write(self, writers: Writers) -> None:
        write_all(writers)
        self.written = list(writers)
