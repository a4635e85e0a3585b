"""The table in a sheet: its header below any titles, and its cells without the remarks."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import MeasurementError, OptionError, listing, warn
from .sheets import Row, Sheet

BRACKET = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_GUARDED = re.compile(r"^'(?=[=+\-@])")  # as a name is saved so that it is no formula


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    header: Row
    notes: tuple[Row, ...] = ()  # rows of units or descriptions below the header
    remarks: list[Row] = field(default_factory=list)  # the lines that `cells` has passed over

    @cached_property
    def names(self) -> list[str]:
        return [as_name(cell) for cell in self.header.cells]

    @property
    def sample(self) -> list[Row]:
        """The first rows below the header and its notes."""
        return [row for row in self.sheet.head if row.line > (self.header, *self.notes)[-1].line]

    def error(self, line: int, complaint: str) -> MeasurementError:
        return MeasurementError(f"{self.sheet.at(line)}: {complaint}.")

    def columns(self, known: Mapping[str, str]) -> dict[str, int]:
        """Return where each of the `known` columns stands. Its own name beats an alias."""
        keys, found = [key_of(name) for name in self.names], {}
        for name in {known[key] for key in keys if key in known}:
            places = [k for k, key in enumerate(keys) if key == key_of(name)]
            found[name], *others = places or [
                k for k, key in enumerate(keys) if known.get(key) == name
            ]
            if others:
                rivals = listing(repr(self.names[k]) for k in (found[name], *others))
                raise self.error(self.header.line, f"{rivals} both stand for {name}. Keep one")
        return found

    def cells(self, key: int, numbers: Sequence[int] = (), decimal: str = ".") -> pd.DataFrame:
        """Return the rows by their line, as `Sheet.below` does. Every real row has a digit in the
        column `key`; of the others, remarks and repeated headers are left out."""
        width, first = len(self.names), (self.header, *self.notes)[-1].line + 1
        widest = max(len(row.cells) for row in (self.header, *self.sample))
        cells = self.sheet.below(first, widest + 1, numbers, decimal)
        filled = cells.notna().to_numpy()
        count, has_digit = filled.sum(axis=1), texts_of(cells[key]).str.contains(r"\d")
        is_row = count > 0
        for k in np.flatnonzero(is_row & ((count == 1) | ~has_digit)):
            words = [str(cell).strip().lstrip("\ufeff") for cell in cells.iloc[k][filled[k]]]
            is_header = any(
                words == [c for c in row.cells if c] for row in (self.header, *self.notes)
            )
            is_remark = len(words) == 1 or (words[0][:1] == "#" and 2 * len(words) <= width)
            if is_header or not any(map(str.isalnum, "".join(words))):
                is_row[k] = False
            elif is_remark and not words[0][0].isdigit():
                is_row[k] = False
                self.remarks.append(Row(cells.index[k], words))
        if remarks := [f"{row.line} ({row.cells[0]!r})" for row in self.remarks]:
            warn(f"Line {listing(remarks, 5)} of {self.sheet} is no reading, and was passed over.")
        if (stray := is_row & filled[:, width:].any(axis=1)).any():
            hint = " A decimal comma needs quotes." if self.sheet.separator == "," else ""
            complaint = f"a cell stands beyond the {width} columns of the header.{hint} Remove it"
            raise self.error(cells.index[stray][0], complaint)
        return cells.loc[is_row, : width - 1]

    def require_whole_rows(self, cells: pd.DataFrame, last: int) -> None:
        """Refuse a line that ends before this column, since a cell may be lost anywhere in it."""
        if self.sheet.separator and len(lines := cells.index[cells[last].isna()]):
            with self.sheet.path.open(encoding=self.sheet.encoding) as file:
                counts = np.array([line.count(self.sheet.separator) for line in file])
            if len(short := lines[counts[lines - 1] < last]):
                raise self.error(short[0], "it is cut off, or has lost a cell. Export it again")


def find_table(sheets: list[Sheet], find: Callable[[Sheet], Table | None], wanted: str) -> Table:
    """Return the one table that `find` sees. Of a text's separators, the widest table wins."""
    tables, path = [table for table in map(find, sheets) if table], sheets[0].path
    if not tables:
        rows = sheets[0].rows
        seen = f"It begins with {listing(rows[0].cells, 8)}" if rows else "It is empty"
        raise MeasurementError(f"{path} has no table with {wanted}. {seen}.")
    if len(names := [table.sheet.name for table in tables if table.sheet.name]) > 1:
        raise OptionError(
            f"{path} has such a table in the sheets {listing(names)}. Choose one, as in "
            f"sheet={names[0]!r}."
        )
    return max(
        tables, key=lambda table: min(len(row.cells) for row in [table.header, *table.sample[:1]])
    )


def texts_of(column: pd.Series) -> pd.Series:
    """Return the cells as categories of text, with "" for a blank. Each is tidied only once."""
    codes, cells = column.factorize(use_na_sentinel=False)
    names = pd.Index([as_name(cell) for cell in cells], dtype=object)
    same = names.str.normalize("NFKC").factorize()[0]  # a no-break space makes no other name
    texts = names[np.unique(same, return_index=True)[1]]
    return pd.Series(pd.Categorical.from_codes(same[codes], texts), column.index)


def as_name(cell: Any) -> str:
    return "" if pd.isna(cell) else _GUARDED.sub("", str(cell).strip())


def key_of(cell: Any) -> str:
    """Return a header without its case, spaces, punctuation and unit."""
    return re.sub(r"[\W_]+", "", BRACKET.sub("", str(cell)).casefold())


def by_key(aliases: Mapping[str, Iterable[str]]) -> dict[str, str]:
    return {key_of(word): name for name, others in aliases.items() for word in (name, *others)}
