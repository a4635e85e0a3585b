"""A table of measurements: one row for each meter."""

import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..adapter.grid import require_net
from ..adapter.internals import Net
from ..adapter.table import KINDS, rated_kv, read_codes, read_table
from ..adapter.units import PLAIN, unit_of
from ..arrays import Floats, Ints
from ..errors import WARNING_FILTERS, listing, nearest
from .conversion import UNKNOWN, factor_of, is_energy, require_agreement, shared_unit, warn_of_units
from .numbers import Numbers, marks_of
from .quality import Good, good_marks, is_quality, mark_bad, report_missing
from .sheets import Sheet, open_sheets
from .table import BRACKET, Table, by_key, find_table, key_of, texts_of
from .text_columns import units_in_columns
from .units import Mention, holds_units, is_unit_row, split_unit, stated_units

_REMEDY = "Give each row its unit in a column 'unit', and remove any unit that contradicts those"
_REQUIRED = ("measurement_type", "element_type", "element", "value", "std_dev")
_KNOWN = by_key(
    {
        **dict.fromkeys(("element_type", "side", "pseudo", "phase"), ()),
        "name": ("tag", "meter", "tag name", "meter name"),
        "measurement_type": ("type", "meas_type", "quantity"),
        "element": ("element index", "element name"),
        "value": ("reading",),
        "std_dev": ("std", "stdev", "sigma", "standard deviation"),
        "index": ("Unnamed: 0",),
    }
)


def read_measurements(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    net: Net | None = None,
    good: Sequence[str | int] | None = None,
) -> pd.DataFrame:
    """Read a table for `net.measurement` from a CSV or Excel file with its columns.

    `name` and `side` may be left out, and an `element` may be a name. Units are converted, and a
    reading that is marked as bad becomes NaN, each with a warning.

    Args:
        decimal: "." or ",", where the file leaves that open.
        encoding: Of a text file that is not UTF-8, UTF-16 or cp1252, such as "cp1250".
        sheet: Of a workbook with several such tables.
        net: Gives the rated voltages that turn V and kV into pu.
        good: The marks of quality that are good, such as ["VAL"], where the reader does not know
            the file's marks. A reading with any other mark becomes NaN.

    Returns:
        One row for each meter, in pandapower's units. Further columns are kept.

    Raises:
        MeasurementError: It names the line, and any option that would settle the matter.

    Example:
        net.measurement = read_measurements("readings.csv", net=net)
    """
    with WARNING_FILTERS:
        sheets = open_sheets(path, encoding, sheet)
        table = find_table(sheets, _find_header, f"the columns {listing(_REQUIRED)}")
        return _read(table, decimal, net, good_marks(good))


def _find_header(sheet: Sheet) -> Table | None:
    for k, row in enumerate(sheet.head):
        if len({_role(cell) for cell in row.cells}.intersection(_REQUIRED)) > 2:
            notes = [
                below for below in sheet.head[k + 1 : k + 2] if not any(map(marks_of, below.cells))
            ]
            return Table(sheet, row, tuple(note for note in notes if is_unit_row(note)))
    return None


def _role(header: str) -> str | None:
    name, unit, _ = split_unit(str(header))
    return _KNOWN.get(key_of(name.removesuffix(f"_{unit}")))


def _read(table: Table, decimal: str | None, net: Net | None, good: Good) -> pd.DataFrame:
    names = table.names
    columns = table.columns({key_of(name): role for name in names if (role := _role(name))})
    if missing := [name for name in _REQUIRED if name not in columns]:
        hint = nearest(missing[0], [name for name in names if not _role(name)])
        raise table.error(table.header.line, f"the header lacks {listing(missing)}{hint}")
    if not len(cells := table.cells(columns["std_dev"])):
        raise table.error(table.header.line, "there are no readings below the header")
    texts = {k: texts_of(cells[k]).astype(object) for k in cells}
    blank, by_header = pd.Series("", cells.index), {name: texts[k] for name, k in columns.items()}
    for line in cells.index[by_header["measurement_type"] == ""][:1]:
        raise table.error(line, "the measurement_type is missing. Fill it in, or remove the row")
    frame = pd.DataFrame({"name": [name or None for name in by_header.get("name", blank)]})
    for name in (*_REQUIRED, "side", *sorted({"pseudo", "phase"} & by_header.keys())):
        text = by_header.get(name, blank)
        frame[name] = (
            _indices(text) if name in ("element", "side") else [c.lower() or None for c in text]
        )

    value, std = columns["value"], columns["std_dev"]
    numbers, units, kept = Numbers(table, [value, std], decimal), {value: blank, std: blank}, []
    values, is_per_cent = numbers.read_with_per_cent(cells[[value, std]])
    for k, text in texts.items():
        is_index, filled = k == columns.get("index", None if names[0] else 0), set(text) - {""}
        if is_index and (index := _indices(text)).dtype.kind == "i" and index.is_unique:
            frame.index = pd.Index(index.to_numpy())
        elif k not in columns.values() and filled and holds_units(names[k] or "?", filled):
            units[std if re.search("std|sigma", key_of(names[k])) else value] = text
        elif (is_index or k not in columns.values()) and filled:
            frame[names[k] or f"column {k + 1}"] = _indices(text).to_numpy()
            kept.append(k)
            if is_quality(names[k], filled, good):
                values[:, :1] = mark_bad(table, cells[k], values[:, :1], numbers.missing, good)
    frame[["value", "std_dev"]] = np.where(np.isinf(values), np.nan, values)
    kind = read_codes(frame.measurement_type, {name: k for k, name in enumerate(KINDS)})
    kind = np.where(np.isin(kind, range(len(KINDS))), kind, UNKNOWN)
    in_row, mentions = stated_units(table, [value, std])
    around = {value: mentions + units_in_columns(cells[kept]), std: []}
    value_units, std_units = (
        _units(table, k, units[k], in_row[j], around[k], kind, k == std).mask(
            is_per_cent[:, j], "%"
        )
        for j, k in enumerate((value, std))
    )
    frame[["value", "std_dev"]] = _converted(table, frame, value_units, std_units, kind, net)
    report_missing(table, numbers.missing, frame.value.notna().any())
    return frame


def _units(
    table: Table,
    column: int,
    cells: pd.Series,
    in_row: str,
    around: list[Mention],
    kind: Ints,
    is_std: bool,
) -> pd.Series:
    """Return the unit in each line of a column: its own cell, or else the unit of the whole column
    or of a title, which is meant only for the readings that can have it."""
    header, line = table.names[column], table.header.line
    stated = [in_row, split_unit(header).unit, *BRACKET.findall(header)]
    stated = [
        part for text in stated for part in re.split("[/,]", text) if unit_of(part) is not PLAIN
    ]
    if is_std and "%" in stated:
        return cells.mask(cells == "", "%")
    for unit in stated:
        is_suited = (known := unit_of(unit)) is not None and np.isin(kind, known.kinds).any()
        if not is_suited and (cells == "").any():
            factor_of(table, line, unit, kind[(cells == "").argmax()], 1.0, _REMEDY)
    mentions = [Mention(line, unit.strip(), is_plain=True) for unit in stated] + around
    found = {}
    for cell, own in dict.fromkeys(zip(cells, kind, strict=True)):
        if unit_of(cell) is PLAIN:
            found[cell, own] = shared_unit(table, mentions, own, lambda _: _REMEDY)
        else:
            require_agreement(table, [m for m in mentions if m.is_plain], cell, lambda _: _REMEDY)
            found[cell, own] = cell
    return pd.Series([found[pair] for pair in zip(cells, kind, strict=True)], cells.index)


def _converted(
    table: Table,
    frame: pd.DataFrame,
    value_units: pd.Series,
    std_units: pd.Series,
    kind: Ints,
    net: Net | None,
) -> Floats:
    """Return the value and the std_dev. Without a unit of its own, that has the value's."""
    is_share, std_units = std_units == "%", std_units.mask(std_units.isin(["", "%"]), value_units)
    kv, found = np.full(len(frame), np.nan), {*value_units, *std_units}
    if net is not None and any((unit := unit_of(text)) and unit.per == "kv" for text in found):
        require_net(net)
        kv = rated_kv(net, read_table(net, frame))
    value = frame.value * _factors(table, value_units, kind, kv)
    std = frame.std_dev * _factors(table, std_units, kind, kv)
    warn_of_units(table, found)
    # A share of nothing would make a reading exact, so a zero counts as the usual size of its type.
    size = value.abs().where(value != 0)
    size = size.fillna(size.groupby(kind).transform("median")).fillna(1.0).to_numpy()
    return np.column_stack([value, np.where(is_share, frame.std_dev / 100 * size, std)])


def _factors(table: Table, units: pd.Series, kind: Ints, kv: Floats) -> Floats:
    cases = pd.DataFrame({"unit": units, "kind": kind, "kv": kv})
    factors = []
    for line, unit, own, rated in cases.drop_duplicates().itertuples():
        if is_energy(unit):
            raise table.error(line, f"the unit {unit!r} is an energy. Give the power")
        factors.append(factor_of(table, line, unit, own, rated, _REMEDY) if unit else 1.0)
    return np.array(factors)[cases.groupby([*cases], sort=False, dropna=False).ngroup()]


def _indices(cells: pd.Series) -> pd.Series:
    """Return whole numbers as such, and names as they are."""
    is_whole = cells.str.fullmatch(r"-?\d{1,18}([.,]0+)?")
    labels = [
        int(re.split("[.,]", c)[0]) if whole else c or None
        for c, whole in zip(cells, is_whole, strict=True)
    ]
    return pd.Series(labels, dtype=np.int64 if is_whole.all() else object)
