"""The table in a sheet: its header below any titles, and its rows a few at a time."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Ints, Texts
from ..errors import MeasurementError, OptionError, listing
from .sheets import Row, Sheet

HEAD = 200  # rows that are not empty, among which the header must stand
_CHUNK = 2**18  # cells; as text they take ten times the room of their numbers
_GUARDED = re.compile(r"^'(?=[=+\-@])")  # as a name is saved so that it is no formula
_BRACKET = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")


class Chunk(NamedTuple):
    lines: Ints
    cells: Texts  # rows × columns


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    header: Row
    first: int  # the line from which rows count; those of units stand above it
    notes: tuple[Row, ...] = ()  # between the two

    @property
    def names(self) -> list[str]:
        return [as_name(cell) for cell in self.header.cells]

    def columns(self, known: Mapping[str, str]) -> dict[str, int]:
        """Where each of the known columns stands. `known` is by `key_of`."""
        found: dict[str, int] = {}
        for position, cell in enumerate(self.header.cells):
            if (name := known.get(key_of(cell))) is None:
                continue
            if name in found:
                rivals = {k: self.names[k] for k in (found[name], position)}
                exact = [k for k, own in rivals.items() if key_of(own) == key_of(name)]
                if len(exact) != 1:
                    raise self.error(
                        self.header.line,
                        f"the columns {listing(map(repr, rivals.values()))} both stand for {name}. "
                        "Keep one",
                    )
                position = exact[0]
            found[name] = position
        return found

    def error(self, line: int, complaint: str) -> MeasurementError:
        return MeasurementError(f"{self.sheet.at(line)}: {complaint}.")

    def rows(self) -> Iterator[Row]:
        """Without remarks, and without the header where it is repeated."""
        several = sum(cell != "" for cell in self.header.cells) > 2
        for row in self.sheet.rows():
            is_above = row.line < self.first or row.cells == self.header.cells
            if not is_above and not _is_remark(row.cells, several):
                yield row

    def chunks(self, short: list[int] | None = None) -> Iterator[Chunk]:
        """Rows are padded to the header's width. `short` collects the lines that needed it."""
        width, rows = len(self.header.cells), self.rows()
        needed = max(k for k, cell in enumerate(self.header.cells) if cell != "") + 1
        while part := list(itertools.islice(rows, max(1, _CHUNK // width))):
            cells = np.full((len(part), width), "", object)
            for k, (line, own, is_cut) in enumerate(part):
                if stray := [cell for cell in own[width:] if cell != ""]:
                    hint = " A decimal comma needs quotes." * (self.sheet.separator == ",")
                    raise self.error(
                        line,
                        f"{stray[0]!r} stands beyond the {width} columns of the header.{hint} "
                        "Give it a header, or remove it",
                    )
                if len(own) < needed and self.sheet.separator and short is not None:
                    if is_cut and not short:
                        raise self.error(line, "the file is cut off. Export it again")
                    short.append(line)
                cells[k, : len(own)] = own[:width]
            yield Chunk(np.array([row.line for row in part]), cells)

    def whole(self) -> Chunk:
        blank = Chunk(np.empty(0, int), np.empty((0, len(self.header.cells)), object))
        return Chunk(*map(np.concatenate, zip(blank, *self.chunks(), strict=True)))


def find_table(
    sheets: list[Sheet], find: Callable[[Sheet, Iterator[Row]], Table | None], wanted: str
) -> Table:
    """The one table that `find` sees. Of a text's separators, that with most columns wins."""
    tables, errors = list[Table](), []
    for sheet in sheets:
        try:
            tables += filter(None, [find(sheet, itertools.islice(sheet.rows(), HEAD))])
        except MeasurementError as error:
            errors.append(error)
    if not tables and errors:
        raise errors[0]
    path = sheets[0].path
    if not tables:
        first = next(sheets[0].rows(), None)
        seen = "It is empty" if first is None else f"It begins with {listing(first.cells, 8)}"
        raise MeasurementError(f"{path} has no table with {wanted}. {seen}.")
    if len(tables) > 1 and tables[0].sheet.name is not None:
        names = [table.sheet.name for table in tables]
        raise OptionError(
            f"{path} has such a table in the sheets {listing(names)}. Choose one, as in "
            f"sheet={names[0]!r}."
        )
    return max(tables, key=lambda table: len(table.header.cells))


def as_name(cell: Any) -> str:
    return _GUARDED.sub("", str(cell))


def key_of(cell: Any) -> str:
    """A header without its case, spaces, punctuation and unit."""
    return re.sub(r"[\W_]+", "", _BRACKET.sub("", str(cell)).casefold())


def bracket_of(cell: Any) -> str:
    found = _BRACKET.search(str(cell))
    return found[1].strip() if found else ""


def by_key(aliases: Mapping[str, Iterable[str]]) -> dict[str, str]:
    return {key_of(word): name for name, others in aliases.items() for word in (name, *others)}


def _is_remark(cells: list[Any], several_columns: bool) -> bool:
    """A comment, a ruled line, or a lone sentence such as "End of export"."""
    first = cells[0]
    if not isinstance(first, str) or not first or first[0].isdigit():
        return False
    if first[0] in "-=_" and not any(str(cell).strip("-=_+ ") for cell in cells):
        return True
    is_alone = not any(cell != "" for cell in cells[1:])
    return first.startswith("# ") or (is_alone and (several_columns or len(cells) == 1))
