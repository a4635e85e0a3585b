"""Results on disk: whole or not at all, never over an input, and with no name as a formula."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.internals import Net
from ..adapter.storage import net_as_json, net_as_tables
from ..adapter.table import read_table
from ..adapter.values import read_values
from ..errors import OptionError, listing
from ..files.sheets import EXCEL_HINT
from ..files.units import split_unit

Writers = dict[Path, Callable[[Path], Any]]  # each writes its file's content to the path given
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 2**20, 2**14, 2**15 - 1
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def paths_of(out: Path, names: Iterable[str]) -> list[Path]:
    """A CSV file holds one table, so those after the first stand beside it."""
    others = list(names)[1:] if out.suffix.lower() == ".csv" else []
    return [out, *(out.with_suffix(f".{name}{out.suffix}") for name in others)]


def check_targets(targets: list[Path], inputs: Iterable[Path]) -> None:
    """Before the work begins, so that none of it is lost."""
    inputs = [path for path in inputs if path.exists()]
    for k, target in enumerate(targets):
        if target.exists() and any(map(target.samefile, inputs)):
            raise OptionError(f"{target} is the input file. Name another file for the results.")
        if target.resolve() in (other.resolve() for other in targets[:k]):
            raise OptionError(f"{target} is named for two results. Give each its own file.")
        if not target.parent.is_dir():
            raise OptionError(f"There is no folder {target.parent} for {target.name}.")
        if target.exists() and not target.is_file():
            raise OptionError(f"{target} is not a plain file. Name a file for the results.")
        if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise OptionError(f"{target} is write-protected. Name another file for the results.")
        _require_closed(target)
        try:
            with _draft_of(target):  # on Windows, os.access knows nothing of a folder's rights
                pass
        except OSError as error:
            raise OptionError(
                f"The folder of {target} cannot be written to. Name another."
            ) from error
        if target.suffix.lower() == ".xlsx" and not find_spec("xlsxwriter"):
            raise OptionError(f"{target} cannot be written. {EXCEL_HINT}")


def _require_closed(target: Path) -> None:
    """Windows lets nobody write to a file that Excel has open. Opening it here changes nothing."""
    try:
        if target.exists():
            target.open("ab").close()
    except PermissionError as error:
        raise OptionError(
            f"{target} is open in another program, or is not yours to change. Close it, or name "
            "another file for the results."
        ) from error


def check_fit(out: Path, rows: int, columns: int) -> None:
    if out.suffix.lower() == ".xlsx" and (rows >= _SHEET_ROWS or columns >= _SHEET_COLUMNS):
        raise OptionError(f"{rows} rows of {columns} columns do not fit into {out}. Use .csv.")


def check_tables(out: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """Refuse tables that a workbook would cut short."""
    for name, table in tables.items() if out.suffix.lower() == ".xlsx" else ():
        check_fit(out, *table.shape)
        for column, cells in table.select_dtypes(exclude=["number", "bool"]).items():
            if len(rows := table.index[cells.astype(str).str.len() > _CELL_LENGTH]):
                raise OptionError(
                    f"The {column} of {name} {listing(rows, 5)} has over {_CELL_LENGTH:,} "
                    f"characters, which do not fit into a cell of {out}. Use another format."
                )


def table_writers(out: Path, tables: Mapping[str, pd.DataFrame]) -> Writers:
    if out.suffix.lower() == ".xlsx":
        check_tables(out, tables)
        return {out: partial(_write_workbook, tables)}
    paths = paths_of(out, tables)
    return {p: partial(_write_csv, t) for p, t in zip(paths, tables.values(), strict=True)}


def net_writers(out: Path, net: Net) -> Writers:
    if out.suffix.lower() == ".xlsx":
        return table_writers(out, net_as_tables(net))
    return {out: partial(net_as_json, net)}


def write_all(writers: Writers) -> None:
    """No file is replaced until all are drafted."""
    with ExitStack() as stack:
        drafts = {}
        for path, write in writers.items():
            with _naming(path):
                drafts[path] = stack.enter_context(_draft_of(path))
                write(drafts[path])
        for path in drafts:  # one may have been opened during the run
            _require_closed(path)
        for path, draft in drafts.items():
            with _naming(path):
                os.replace(draft, path.resolve())


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """Make an empty file beside the path, with the permissions that the result is to have.

    The files and folders of `tempfile` are private, and a file stays so when it is moved.
    """
    draft = path.resolve().with_name(f".{secrets.token_hex(8)}{path.suffix.lower()}")
    draft.touch(exist_ok=False)
    try:
        if path.exists():
            shutil.copymode(path, draft)
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Name the user's path in any error, and not that of the draft."""
    try:
        yield
    except Exception as error:  # xlsxwriter wraps the system's errors in its own
        cause = getattr(error.__context__ or error, "strerror", None) or error
        raise OSError(f"{path} could not be written: {cause}.") from error


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """The mark tells Excel that the file is UTF-8, and an apostrophe that a cell is text."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell

    # A cell is quoted if it holds any character of the line terminator.
    _with_cells(table, as_text).to_csv(path, encoding="utf-8-sig", lineterminator="\r\n")


def _write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    def without_zone(cell: Any) -> Any:  # Excel has no zones, so such a time stays text
        return cell.isoformat(" ") if getattr(cell, "tzinfo", None) else cell

    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        for name, table in tables.items():
            sheet = writer.book.add_worksheet(
                name if len(name) < 32 else f"{name[:15]}~{name[-15:]}"
            )
            sheet.add_write_handler(str, _write_text)
            _with_cells(table, without_zone).to_excel(writer, sheet_name=sheet.name)


def _write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
    return sheet.write_string(row, column, text, *style) if text else None


def _with_cells(table: pd.DataFrame, convert: Callable[[Any], Any]) -> pd.DataFrame:
    """Convert the labels, and the cells that are no plain numbers."""

    def converted(cell: Any) -> Any:
        if isinstance(cell, pd.Timedelta):  # a time without a date; the next day's hours count on
            return f"{cell // pd.Timedelta('1h'):02}:{str(cell).split(':', 1)[1]}"
        return convert(cell)

    table = table.rename(index=converted, columns=converted)
    for k, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biuf":
            table.isetitem(k, table.iloc[:, k].astype(object).map(converted))
    return table


def with_units(net: Net, values: pd.DataFrame) -> pd.DataFrame:
    """Add a row of units if a meter's name ends like a unit, which a reader would else apply."""
    if not any(split_unit(str(name))[1] for name in values):
        return values
    readings = read_table(net, net.measurement)
    position = read_values(values, net.measurement, readings.scale).position
    units = np.array(["pu", "deg", "MW", "Mvar", "kA", "deg"])[readings.kind[position]]
    row = pd.DataFrame([units], pd.Index(["unit"], name=values.index.name), values.columns)
    return pd.concat([row, values * readings.scale[position]])
