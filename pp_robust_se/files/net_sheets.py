"""The sheets of a net in Excel as pandapower wrote them, though someone has edited them since."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import GridError, listing, nearest, warn
from .changes import STATES
from .numbers import Numbers
from .sheets import Sheet
from .table import Table, key_of

Types = Mapping[str, str]  # the name of each known column's dtype
_DTYPES = dict.fromkeys(("element", "column", "dtype"), "object")
_INDEX = ("", "index", "unnamed0")
_TEXTS = ("name", "stdtype", "version", "formatversion")  # though they may look like numbers
# Without these the element is not defined, and pandapower has no default for them.
_REQUIRED = (
    *("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus", "element", "et", "closed"),
    *("in_service", "length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "vn_kv"),
    *("vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "measurement_type", "element_type"),
    *("value", "std_dev"),
)


def tables_of(sheets: list[Sheet], known: Mapping[str, Types]) -> dict[str, pd.DataFrame]:
    """`known` is an empty net's. The sheet "dtypes" adds what this net had when it was saved."""
    named, path = _by_name(sheets, [*known, "dtypes"]), sheets[0].path
    for name in {"bus", "parameters"} - named.keys():
        raise GridError(
            f"{path} has no sheet {name!r}{nearest(name, named.keys() - known.keys())}, so it is "
            "not a net as pandapower.to_excel saves it."
        )
    saved: dict[str, dict[str, str]] = {}
    if "dtypes" in named and (listed := _frame(named["dtypes"], _DTYPES, _DTYPES)) is not None:
        for element, column, dtype in listed[list(_DTYPES)].to_numpy():
            saved.setdefault(element, {})[str(column)] = dtype
    for name in saved.keys() - named.keys():
        if close := nearest(name, named.keys() - known.keys() - saved.keys()):
            raise GridError(f"{path} has lost its sheet {name!r}{close}. Rename it back.")
        if not name.startswith("res_"):
            warn(f"{path} was saved with a sheet {name!r}, and is read without it.")
    tables: dict[str, pd.DataFrame] = {}
    for name, sheet in named.items():
        types = {**known.get(name, {}), **saved.get(name, {})}
        is_notes = not types and not name.endswith(("user_pf_options", "_profiles", "_std_types"))
        is_unique = name in known and name != "group"
        if (
            not is_notes
            and (frame := _frame(sheet, types, saved.get(name, {}), is_unique)) is not None
        ):
            tables[name] = frame
    return tables


def _by_name(sheets: list[Sheet], names: list[str]) -> dict[str, Sheet]:
    spelling, named = {key_of(name): name for name in names}, dict[str, Sheet]()
    for sheet in sheets:
        name = spelling.get(key_of(sheet.name), str(sheet.name))
        if named.setdefault(name, sheet) is not sheet:
            raise GridError(f"{sheet} and {named[name].name!r} both stand for {name}. Keep one.")
    return named


def _frame(
    sheet: Sheet, types: Types, saved: Types, is_unique: bool = False
) -> pd.DataFrame | None:
    """None for an empty sheet. The header is the row with most of the known columns."""
    if not (head := sheet.head):
        return None
    spelling = {key_of(name): name for name in types}
    header = max(head, key=lambda row: len({key_of(cell) for cell in row.cells} & spelling.keys()))
    width = max(len(row.cells) for row in head)  # the index has no header, and may stand last
    table = Table(sheet, header._replace(cells=header.cells + [""] * (width - len(header.cells))))
    names = [name if name in types else spelling.get(key_of(name), name) for name in table.names]
    _require_columns(table, names, types, saved)
    cells = table.cells(0)
    filled = cells.count().sort_values(ascending=False, kind="stable")
    index = [k for k in filled.index[filled > 0] if key_of(names[k]) in _INDEX][:1]
    index = index or [0] * (names[0] not in types)  # it may have a name of its own
    frame = pd.DataFrame(
        {
            name: _column(table, cells[k], types.get(name, "object"))
            for k, name in enumerate(names)
            if name and k not in index
        }
    )
    if len(cells) and not types.keys() & {"dtype", "f_hz"}:  # those two sheets need no index
        if not index:
            raise table.error(header.line, "the index is missing. It is a column without a header")
        labels = pd.Index([_as_saved(cell) for cell in cells[index[0]]])
        frame.index = _checked(table, cells.index, labels) if is_unique else labels
    return frame


def _require_columns(table: Table, names: list[str], types: Types, saved: Types) -> None:
    line, others = table.header.line, [name for name in names if name not in types]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise table.error(line, f"the column {listing(twice)} stands twice. Keep one")
    for name in (name for name in saved or types if name not in names):
        if name in _REQUIRED or types is _DTYPES or (saved and nearest(name, others)):
            raise table.error(line, f"the column {name} is missing{nearest(name, others)}")


def _checked(table: Table, lines: pd.Index, index: pd.Index) -> pd.Index:
    is_whole = np.array([type(label) is int for label in index.tolist()])
    complaints = {
        "the row has no index": index.isna(),
        "its index is that of an earlier row": index.duplicated(),
        "its index is no whole number": ~is_whole & (2 * is_whole.sum() > len(index)),
    }
    for complaint, rows in complaints.items():
        if rows.any():
            raise table.error(lines[rows][0], f"{complaint}. Give it a new number, or delete it")
    return index


def _column(table: Table, cells: pd.Series, dtype: str) -> Any:
    name, kind = table.names[cells.name], dtype.lower().removeprefix("u")
    if not kind.startswith(("bool", "int", "float")):
        is_text = key_of(name) in _TEXTS
        return pd.Series([c if is_text and pd.notna(c) else _as_saved(c) for c in cells])
    words = cells.astype(str).str.casefold()
    if kind.startswith("bool"):
        values, wanted = words.map(STATES).to_numpy(float), "TRUE or FALSE"
    else:
        values = Numbers(table, [cells.name], None).read(cells.to_frame())[:, 0]
        values = np.where(np.isinf(values), words.map({"inf": np.inf, "-inf": -np.inf}), values)
        wanted = "a whole number" if kind.startswith("int") else "a number"
    is_faulty = np.isnan(values) | (kind.startswith("int") & (values != values.round()))
    if kind.startswith("float") or key_of(name) not in map(key_of, _REQUIRED):
        is_faulty &= ~words.isin(["none", "nan"])
    for line, cell in cells[is_faulty].iloc[:1].items():
        found = "empty" if pd.isna(cell) else repr(cell)
        raise table.error(line, f"{name} is {found}, but must be {wanted}")
    return np.nan_to_num(values) > 0 if dtype == "bool" else values


def _as_saved(cell: Any) -> Any:
    """A cell of a column whose type is not known."""
    if isinstance(cell, str) and cell.removeprefix("-").isdecimal():
        return int(cell)
    return {None: np.nan, "null": np.nan, "NaN": np.nan, "True": True, "False": False}.get(
        cell, cell
    )
