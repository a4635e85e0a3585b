"""A recorded series: time × meter."""

import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Texts
from ..errors import WARNING_FILTERS, MeasurementError, listing, warn
from .chronology import in_order, is_clock_change, occurrences
from .layout import Layout, find_header, layout_of
from .numbers import Numbers
from .sheets import open_sheets
from .table import Chunk, Table, as_name, bracket_of, find_table
from .times import is_step, read_times
from .units import factor_of, warn_of_units

WANTED = "a column of times, and either a column for each meter or the columns name and value"
_BAD = re.compile(r"bad|invalid|ungültig", re.I)
_CELLS_PER_BYTE = 10  # of the file; a table with more is nearly all gaps
_SMALL = 10**7  # cells, that any machine has room for


def read_series(
    path: str | os.PathLike[str],
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """`values` for `estimate_series` and `calibrate`, in the order of time, from CSV or Excel.

    The table is wide, with the time and a column for each meter, or long, with the columns time,
    name and value. A status word in place of a value becomes NaN, with a warning.

    Args:
        dayfirst: Whether 02/03/2026 is in March, where no other date in the file settles that.
        decimal, encoding, sheet: As for `read_measurements`.

    Raises:
        MeasurementError: It names the line, and any option that would settle the matter.
    """
    with WARNING_FILTERS, open_sheets(path, encoding, sheet) as sheets:
        table = find_table(sheets, find_header, WANTED)
        layout = layout_of(table)
        numbers = Numbers(table, layout.values, decimal)
        values = SeriesReader(table, layout, numbers).read(dayfirst)
        numbers.warn_of_words()
        return values


class _Labels:
    """Numbers the distinct texts of a column, so that a long file's are not all kept."""

    def __init__(self) -> None:
        self.number: dict[str, int] = {}
        self.lines: list[int] = []  # where each stands first

    def codes(self, lines: Ints, cells: Texts, joint: str) -> Ints:
        joined = cells[:, 0] if cells.shape[1] == 1 else [joint.join(map(str, r)) for r in cells]
        codes, texts = pd.factorize(np.asarray(joined, object))
        names = [as_name(text) for text in texts]
        for name, line in zip(names, lines[np.unique(codes, True)[1]], strict=True):
            if self.number.setdefault(name, len(self.lines)) == len(self.lines):
                self.lines.append(line)
        return np.array([self.number[name] for name in names], np.int32)[codes]


class SeriesReader:
    def __init__(self, table: Table, layout: Layout, numbers: Numbers) -> None:
        self._table, self._layout, self._numbers = table, layout, numbers
        self._times, self._names = _Labels(), _Labels()
        self._units: dict[Any, None] = {}

    def read(self, dayfirst: bool | None) -> pd.DataFrame:
        table, layout, short, count = self._table, self._layout, list[int](), 0
        pieces: list[tuple] = []
        for chunk in table.chunks(short):
            self._require_room(count := count + len(chunk.lines) * len(layout.values))
            self._require_headers(chunk)
            time = self._times.codes(chunk.lines, chunk.cells[:, layout.time], " ")
            name = (
                self._names.codes(chunk.lines, chunk.cells[:, layout.name], ".")
                if layout.name
                else time
            )
            pieces.append((chunk.lines, time, name, self._values(chunk)))
        lines, time, name = (np.concatenate([own[k] for own in pieces]) for k in range(3))
        blocks = [own[3] for own in pieces]
        del pieces
        labels = read_times(table, list(self._times.number), np.array(self._times.lines), dayfirst)
        same, times = labels.factorize(sort=True)  # one time may be spelt in several ways
        if layout.name:
            frame = self._from_long(times, same[time], name, np.concatenate(blocks)[:, 0], lines)
        else:
            frame = self._from_wide(times, same[time], blocks)
        if short:
            warn(
                f"Line {listing(short, 5)} of {table.sheet} has fewer cells than the header. The "
                "last ones count as missing; check that none was lost further left."
            )
        warn_of_units(table.sheet, self._units)
        return frame.rename_axis("time")

    def _values(self, chunk: Chunk) -> Floats:
        layout, (lines, cells) = self._layout, chunk
        values = self._numbers.read(lines, cells[:, layout.values])
        if layout.unit is not None:
            codes, units = pd.factorize(cells[:, layout.unit])
            values[:, 0] *= self._factors(units)[codes]
        if layout.quality is not None:
            codes, words = pd.factorize(cells[:, layout.quality])
            for k in (k for k, word in enumerate(words) if _BAD.search(str(word))):
                if (rows := (codes == k) & ~np.isnan(values[:, 0])).any():
                    self._numbers.count_missing(words[k], rows.sum(), lines[rows][0])
                    values[rows] = np.nan
        return values

    def _factors(self, units: Iterable[Any]) -> Floats:
        self._units |= dict.fromkeys(units := list(units))
        return np.array([factor_of(unit) for unit in units])

    def _column_factors(self) -> Floats:
        """By the rows of units. A wide table's header has none, as a name may end in brackets."""
        table, layout = self._table, self._layout
        rows = [dict(enumerate(row.cells)) for row in table.notes]
        rows += [dict(enumerate(map(bracket_of, table.names)))] if layout.name else []
        factors = np.ones(len(layout.values))
        for row in rows if layout.unit is None else ():
            own = self._factors(row.get(k, "") for k in layout.values)
            factors = np.where(factors == 1, own, factors)
        return factors

    def _from_wide(self, times: pd.Index, time: Ints, blocks: list[Floats]) -> pd.DataFrame:
        index, row = in_order(times, time, occurrences(time, np.zeros_like(time)))
        values, factors = np.empty((len(row), blocks[0].shape[1])), self._column_factors()
        while blocks:  # each is let go at once, so that the table is never held twice
            block = blocks.pop()
            values[row[-len(block) :]], row = block * factors, row[: -len(block)]
        names = self._table.names
        return pd.DataFrame(values, index, [names[k] for k in self._layout.values], copy=False)

    def _from_long(
        self, times: pd.Index, time: Ints, name: Ints, values: Floats, lines: Ints
    ) -> pd.DataFrame:
        names = list(self._names.number)
        if "" in names:
            raise self._table.error(self._names.lines[names.index("")], "the name is missing")
        self._require_room(len(times) * len(names))
        repeat = occurrences(time, name)
        repeat *= is_clock_change(times, time, repeat)[time]
        index, row = in_order(times, time, repeat.clip(max=1))
        table, known = np.full((len(index), len(names)), np.nan), ~np.isnan(values)
        table[row[known], name[known]] = values[known]
        if (differs := known & (table[row, name] != values)).any():
            k = differs.argmax()
            others = lines[(row == row[k]) & (name == name[k])]
            raise self._table.error(
                others[-1],
                f"{names[name[k]]!r} is repeated for {times[time[k]]}, with another value than in "
                f"line {listing(others[:-1], 3)}. Keep one",
            )
        table *= self._column_factors()
        return pd.DataFrame(table, index, names, copy=False)

    def _require_headers(self, chunk: Chunk) -> None:
        """A column without one may only count the rows."""
        header, time = self._table.header.cells, self._layout.time
        for k in (k for k, name in enumerate(header) if name == "" and k not in time):
            for line, cell in zip(chunk.lines, chunk.cells[:, k], strict=True):
                if cell != "" and not (k == 0 and is_step(cell)):
                    raise self._table.error(
                        line, f"{cell!r} stands in column {k + 1}, which has no header. Name it"
                    )

    def _require_room(self, cells: int) -> None:
        sheet = self._table.sheet
        if cells > max(_SMALL, _CELLS_PER_BYTE * sheet.path.stat().st_size):
            raise MeasurementError(
                f"{sheet} would give a table of over {cells:,} cells, nearly all empty. Its meters "
                "must share their times: export them at fixed intervals."
            )
