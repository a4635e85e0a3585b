"""A file as rows of cells with their line numbers, whatever its format."""

import csv
import datetime
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import MeasurementError, OptionError, listing, nearest
from .encoding import encoding_of

LARGEST_FILE = 20 * 10**9  # bytes; a year of quarter hours from 8,000 meters has 2.5 billion
LARGEST_WORKBOOK = 2 * 10**9  # bytes when unpacked; all its text is held in memory
EXCEL_HINT = "Excel files need the extra 'excel': in a checkout, pip install '.[excel]'."
_SEPARATORS = ";\t,|"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file. Save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed. Unpack it",
    b"%PDF": "is a PDF. Export the table as CSV",
}


class Row(NamedTuple):
    """Cells are text without outer spaces, but for a workbook's fractional numbers."""

    line: int
    cells: list[Any]
    is_cut: bool = False  # the file ends in this line, without a line break


class Sheet(NamedTuple):
    """A worksheet, or a text file as one separator divides it."""

    path: Path
    rows: Callable[[], Iterator[Row]]  # those that are not empty
    name: str | None = None
    separator: str | None = None

    def at(self, line: int) -> str:
        return f"{self}, {'line' if self.name is None else 'row'} {line}"

    def __str__(self) -> str:
        return str(self.path) + ("" if self.name is None else f", sheet {self.name!r}")


def checked_path(given: Any) -> Path:
    try:
        path = Path(given).expanduser()
    except TypeError:
        raise OptionError(f"The path of a file is needed, not {type(given).__name__}.") from None
    if not path.is_file():
        others = [own.name for own in path.parent.iterdir()] if path.parent.is_dir() else []
        raise MeasurementError(f"There is no file {path}{nearest(path.name, others)}.")
    _refuse_beyond(path, path.stat().st_size, LARGEST_FILE, "Split it by time.")
    return path


@contextmanager
def open_sheets(
    given: Any, encoding: str | None = None, name: str | None = None
) -> Iterator[list[Sheet]]:
    """The content decides the format, since exports often have the wrong suffix."""
    path = checked_path(given)
    with path.open("rb") as file:
        start = file.read(4)
    for mark, complaint in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise MeasurementError(f"{path} {complaint}.")
    if start != b"PK\x03\x04":
        if name is not None:
            raise OptionError(f"sheet={name!r} needs an Excel file, and {path} is text.")
        rows = partial(_text_rows, path, encoding_of(path, encoding))
        yield [Sheet(path, partial(rows, own), separator=own) for own in _SEPARATORS]
        return
    with path.open("rb") as file:
        book = _open_workbook(path, file)
        sheets = [Sheet(path, partial(_cell_rows, path, own), own.title) for own in book.worksheets]
        names = [sheet.name for sheet in sheets]
        if name is not None and name not in names:
            raise OptionError(
                f"{path} has no sheet {name!r}{nearest(name, names)}. It has {listing(names)}."
            )
        yield [sheet for sheet in sheets if name in (None, sheet.name)]


def _text_rows(path: Path, encoding: str, separator: str) -> Iterator[Row]:
    last, line = "", 1

    def lines(file: Any) -> Iterator[str]:
        nonlocal last
        for last in file:
            yield last.lstrip("\ufeff")  # files that were joined have a mark each

    with path.open(encoding=encoding, newline="") as file:
        # Strict, or an unclosed quote would swallow the rest of the file without a word.
        reader = csv.reader(lines(file), delimiter=separator, skipinitialspace=True, strict=True)
        while True:
            try:
                cells = list(map(str.strip, next(reader)))
            except StopIteration:
                return
            except UnicodeError:
                raise MeasurementError(
                    f"{path} is not {encoding} throughout. Pass the right encoding, or save it as "
                    "UTF-8."
                ) from None
            except csv.Error as error:
                if reader.line_num > line or "expected after" not in str(error):
                    raise MeasurementError(
                        f"{path}, line {line} cannot be split into cells ({error}). Check its "
                        "quotation marks."
                    ) from None
                (loosely,) = csv.reader([last], delimiter=separator, skipinitialspace=True)
                cells = list(map(str.strip, loosely))  # as with a space after a closing quote
            if any(cells):
                yield Row(line, cells, not last.endswith(("\n", "\r")))
            line = reader.line_num + 1


def _open_workbook(path: Path, file: Any) -> Any:
    try:
        import openpyxl
    except ImportError:
        raise MeasurementError(f"{path} cannot be read. {EXCEL_HINT}") from None
    with _as_damaged(path):
        size = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
    _refuse_beyond(path, size, LARGEST_WORKBOOK, "That counts it unpacked. Save it as CSV.")
    with _as_damaged(path):
        return openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def _cell_rows(path: Path, worksheet: Any) -> Iterator[Row]:
    worksheet.reset_dimensions()  # one stray cell far away would else pad every row
    with _as_damaged(path):
        for line, values in enumerate(worksheet.iter_rows(values_only=True), 1):
            cells = [_as_cell(value) for value in values]
            if any(cell != "" for cell in cells):
                yield Row(line, cells)


def _as_cell(value: Any) -> str | float:
    if value is None or isinstance(value, float):
        return "" if value is None else value
    if isinstance(value, datetime.datetime):  # Excel's times are fractions of a day, and drift
        return re.sub(" 00:00:00$", "", str(_rounded(value)))
    return str(value).strip()


def _rounded(time: datetime.datetime) -> datetime.datetime:
    whole = (time + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
    return whole if abs(whole - time) < datetime.timedelta(milliseconds=10) else time


@contextmanager
def _as_damaged(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the readers of zip and XML raise whatever a file leads them into
        raise MeasurementError(
            f"{path} is damaged, or no Excel workbook ({error}). Save it again as .xlsx or CSV."
        ) from error


def _refuse_beyond(path: Path, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise MeasurementError(
            f"{path} is too large: it has {size / 1e9:.1f} GB, and the limit is {limit / 1e9:g} GB."
            f" {remedy}"
        )
