"""A file as sheets of cells with their line numbers: the first rows, and then all the rest."""

import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..errors import MeasurementError, OptionError, listing, nearest
from .excel import EPOCH, as_cell, shown_text

LARGEST_FILE = 20 * 10**9  # bytes; a year of quarter hours from 8,000 meters has 2.5 billion
LARGEST_WORKBOOK = 2 * 10**9  # bytes when unpacked; all its cells are held in memory
EXCEL_HINT = "Excel files need the extra 'excel': in a checkout, pip install '.[excel]'."
_HEAD_ROWS, _HEAD_BYTES = 250, 2**23  # the header must stand within both
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")


class Row(NamedTuple):
    line: int
    cells: list[Any]  # text without outer spaces, but for a workbook's fractional numbers


@dataclass(frozen=True)
class Sheet:
    """A worksheet, or a text file as one separator divides it."""

    path: Path
    rows: list[Row]  # those that are not empty; of a text file only the first
    name: str | None = None
    separator: str | None = None
    encoding: str | None = None
    epoch: datetime.datetime = EPOCH  # of dates that are written as a number of days
    formats: tuple[str, ...] = ()  # the text that a worksheet's formats show beside its numbers

    def __str__(self) -> str:
        return str(self.path) + ("" if self.name is None else f", sheet {self.name!r}")

    def at(self, line: int) -> str:
        return f"{self}, {'line' if self.name is None else 'row'} {line}"

    @property
    def head(self) -> list[Row]:
        return self.rows[:_HEAD_ROWS]

    def below(self, line: int, width: int, numbers: Sequence[int], decimal: str) -> pd.DataFrame:
        """Return the cells from this line on, by line and position, with NaN for a blank. In the
        columns of `numbers`, those that pandas reads with this decimal mark are floats."""
        if self.separator is None:
            rows = {
                row.line: [cell if cell != "" else None for cell in row.cells] for row in self.rows
            }
            cells = pd.DataFrame(rows.values(), list(rows), dtype=object).loc[line:]
            return cells.reindex(columns=range(max(width, cells.shape[1])))
        texts = dict.fromkeys(set(range(width)).difference(numbers), "category")
        with (
            _unreadable(self.path),
            self.path.open(encoding=self.encoding) as file,
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # for a word among numbers
            cells = pd.read_csv(
                file,
                sep=self.separator,
                names=range(width),
                skiprows=line - 1,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                dtype=texts,
                decimal=decimal,
                float_precision="round_trip",
            )
        return cells.set_axis(cells.index + line)


def checked_path(given: Any) -> Path:
    try:
        path = Path(given).expanduser()
    except TypeError:
        raise OptionError(f"The path of a file is needed, not {type(given).__name__}.") from None
    if not path.is_file():
        others = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise MeasurementError(f"There is no file {path}{nearest(path.name, others)}.")
    if path.stat().st_size > LARGEST_FILE:
        raise MeasurementError(f"{path} is too large, at over 20 GB. Split it by time.")
    return path


def open_sheets(given: Any, encoding: str | None = None, name: str | None = None) -> list[Sheet]:
    """Return the sheets of a workbook, or a text file under each separator that it may have."""
    path = checked_path(given)
    with _unreadable(path):
        sheets = _worksheets(path) if zipfile.is_zipfile(path) else _texts(path, encoding)
    if name is not None and name not in (names := [sheet.name for sheet in sheets]):
        found = listing(filter(None, names)) or "none"
        raise OptionError(f"{path} has no sheet {name!r}{nearest(name, names)}. It has {found}.")
    return [sheet for sheet in sheets if name in (None, sheet.name)]


def _texts(path: Path, encoding: str | None) -> list[Sheet]:
    import chardet

    with path.open("rb") as file:
        while (sample := file.read(_HEAD_BYTES)).isascii() and file.peek(1):
            pass  # ASCII is the same in UTF-8 and cp1252, so it tells chardet nothing
    guess = chardet.detect(sample, include_encodings=_ENCODINGS, max_bytes=_HEAD_BYTES)
    if not (encoding := encoding or guess["encoding"]):
        raise MeasurementError(f"{path} is neither text nor .xlsx. Save it as one of those.")
    with path.open(encoding=encoding) as decoded:
        text = decoded.read(_HEAD_BYTES).lstrip("\ufeff")
    if len(text) >= _HEAD_BYTES - 1 and not (text := text.rpartition("\n")[0]):
        raise MeasurementError(f"{path} has no line break in its first 8 MB, so it is no table.")

    def head(separator: str) -> list[Row]:
        split = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = (Row(line, [*map(str.strip, cells)]) for line, cells in enumerate(split, 1))
        return list(itertools.islice((row for row in rows if any(row.cells)), _HEAD_ROWS))

    return [
        Sheet(path, head(separator), None, separator, encoding)
        for separator in ";\t,|"
        if separator in text or separator == ","
    ]


def _worksheets(path: Path) -> list[Sheet]:
    import openpyxl

    def read(sheet: Any) -> Sheet:
        sheet.reset_dimensions()  # one stray cell far away would else pad every row
        rows, formats = [], set[str]()
        for line, row in enumerate(sheet.rows, 1):
            of_row = [cell.number_format for cell in row]
            cells = [as_cell(cell.value, form) for cell, form in zip(row, of_row, strict=True)]
            if any(cell != "" for cell in cells):
                rows.append(Row(line, cells))
                formats.update(of_row)
        shown = tuple(sorted(map(shown_text, formats)))
        return Sheet(path, rows, sheet.title, epoch=book.epoch, formats=shown)

    with path.open("rb") as file:
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > LARGEST_WORKBOOK:
            raise MeasurementError(f"{path} is too large, at over 2 GB unpacked. Save it as CSV.")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        return [read(sheet) for sheet in book.worksheets]


@contextmanager
def _unreadable(path: Path) -> Iterator[None]:
    try:
        yield
    except MeasurementError:
        raise
    except Exception as error:  # the libraries raise whatever a file leads them into
        is_encoding = isinstance(error, UnicodeError) or type(error) is LookupError
        remedy = "Pass its encoding, such as encoding='cp1250'." if is_encoding else ""
        remedy = EXCEL_HINT if isinstance(error, ImportError) else remedy
        cause = f"{path} cannot be read: {str(error).strip()[:200]}."
        raise MeasurementError(
            f"{cause} {remedy or 'Check its quotes, or save it again.'}"
        ) from error
