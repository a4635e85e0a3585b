"""Cells as numbers: the decimal mark, thousands, and words in place of a value."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..options import require_choice
from .table import Table

BAD = np.inf  # stands for a reading that is there but is no good; NaN is a blank cell
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)([1-9]\d?\d?([{other} '’]\d{{3}})+|\d*)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
# It has no digit, or has a word and does not begin as a number does: "Bad", "---", "#DIV/0!".
_STATUS = re.compile(r"\D*|(?![-+(<>~.,\s]*\d).*[^\W\d_]{2}.*", re.S)


def marks_of(cell: Any) -> str:
    """Return the decimal marks under which the cell is a number: none, one or both."""
    return "".join(mark for mark in _OTHER if _NUMBER[mark].fullmatch(_tidy(cell)))


def is_meant_as_number(cell: str) -> bool:
    """Return whether the cell is a number, or one in a form that is refused, such as (12.5)."""
    return bool(marks_of(cell.strip("()-")))


def _tidy(cell: Any) -> str:
    text = re.sub(r"(?<=\d)\s*%$", "", str(cell).strip().removeprefix("'"))
    return re.sub(r"\s", " ", text.replace("\N{MINUS SIGN}", "-"))


class Numbers:
    """Reads the numbers in some columns of a table, and counts the words that stand for none."""

    def __init__(self, table: Table, columns: Sequence[int], decimal: str | None) -> None:
        if decimal is not None:
            require_choice("decimal", decimal, tuple(_OTHER))
        first = (row.cells[k] for row in table.sample for k in columns if k < len(row.cells))
        self._table = table
        self._is_given = bool(decimal)
        self._mark = decimal or _first_mark(first)
        # While the mark is in doubt, pandas gets one that no file has, and reads no fractions.
        self.for_pandas = self._mark or "\a"
        self.missing: Counter[str] = Counter()

    def read(self, cells: pd.DataFrame) -> Floats:
        """Return lines × columns, with NaN for a blank and `BAD` for a word."""
        values, is_per_cent = self.read_with_per_cent(cells)
        for row, k in np.argwhere(is_per_cent)[:1]:
            complaint = f"{cells.iat[row, k]!r} is in per cent. Write the number alone"
            raise self._table.error(cells.index[row], complaint)
        return values

    def read_with_per_cent(self, cells: pd.DataFrame) -> tuple[Floats, Mask]:
        """Return the numbers as `read` does, and which of them have a per cent sign."""
        is_read = np.array([dtype.kind in "iuf" for dtype in cells.dtypes], bool)
        values, rest = np.empty(cells.shape), cells.loc[:, ~is_read].to_numpy(object)
        values[:, is_read] = cells.loc[:, is_read].to_numpy(float)
        codes, found = pd.factorize(rest.ravel())
        is_text = np.array([isinstance(cell, str | bool) for cell in found], bool)
        numbers, texts = np.where(is_text, np.nan, found).astype(float), found[is_text]
        self._mark = self._mark or _first_mark(texts)
        has_thousands = self._is_given or any(map(self._shows_thousands, texts))
        for k in np.flatnonzero(is_text):
            try:
                numbers[k] = self._number(str(found[k]), has_thousands)
            except ValueError as error:
                line = cells.index[np.argmax(codes == k) // rest.shape[1]]
                raise self._table.error(line, f"{found[k][:40]!r} {error}") from None
        counts = np.bincount(codes[codes >= 0], minlength=len(found))
        self.missing.update({str(found[k]): int(counts[k]) for k in np.flatnonzero(numbers == BAD)})
        values[:, ~is_read] = np.append(numbers, np.nan)[codes].reshape(rest.shape)
        has_sign, is_per_cent = np.zeros(len(found) + 1, bool), np.zeros(cells.shape, bool)
        has_sign[np.flatnonzero(is_text)] = [str(text).rstrip().endswith("%") for text in texts]
        is_per_cent[:, ~is_read] = has_sign[codes].reshape(rest.shape)
        return values, is_per_cent

    def _shows_thousands(self, cell: Any) -> bool:
        return _OTHER[self._mark or "."] in str(cell) and marks_of(cell) == self._mark

    def _number(self, cell: str, has_thousands: bool) -> float:
        text = _tidy(cell)
        if self._table.sheet.name and re.fullmatch(r"-?\d+\.\d+%", cell):
            return float(text)  # a workbook's per-cent cell has a point in every country
        # Semicolons are a sign of a country that may write thousands with a point.
        mark = self._mark or ("" if self._table.sheet.separator == ";" else ".")
        if not (fits := marks_of(text)):
            if not _STATUS.fullmatch(text):
                raise ValueError("is not a number. Write the number alone, or leave the cell empty")
            return np.nan if text.casefold() in ("", "nan") else BAD
        if self._is_given and mark not in fits:
            raise ValueError(f"does not fit decimal={mark!r}")
        if (
            len(fits) == 2
            and (sign := re.sub("[^.,]", "", text)) not in ("", mark)
            and not has_thousands
        ):
            raise ValueError(
                f"may be {text.replace(',', '.')} or {text.replace(sign, '')}. Pass "
                f"decimal={sign!r} for the first, or decimal={_OTHER[sign]!r} for the second"
            )
        mark = fits if len(fits) == 1 else mark or "."  # one that is clear by itself may differ
        return float(re.sub(f"[{_OTHER[mark]} '’]", "", text).replace(",", "."))


def _first_mark(cells: Iterable[Any]) -> str:
    """Return the mark of the first number that can be read in only one way; else ""."""
    fits = (marks_of(cell) for cell in cells if isinstance(cell, str))
    return next((marks for marks in fits if len(marks) == 1), "")
