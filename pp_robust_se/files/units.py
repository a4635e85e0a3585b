"""Finding the units that a file names, and telling the plain forms from the doubtful ones."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

from ..adapter.units import PLAIN, unit_of
from .sheets import Row
from .table import Table, key_of

_HEADER = re.compile(r"(.*(units?|uom|einheit)|unitofmeasure(ment)?|egu|eu)")
# A number that describes the equipment, as in "Busbar 110 kV" or "T1 40 MVA", is part of a name.
_RATING = re.compile(r"(?i:\dkV|(?<![^\W_])\d[\d.,]*\d ?(kV|[kM]VA))(?![^\W\d_])|\d ?%")
# A unit anywhere in a text. The reader cannot convert all of these, but must not overlook any.
_UNIT = re.compile(
    r"""(?<![^\W\d_])  # as a word of its own
    (?: (?i: [kmg]w[ ·-]h | [kmg](?:w[hp]?|varh?|vah?) | k[av] | t?wh | varh | p\.?u | hp
           | deg(?:rees?)? | rad
           | (?:kilo|mega|giga|milli)? (?:watt[a-z]*(?:[ -]hours?)?|volts?|amp(?:ere)?s?) )
      | m[AV] | [kMG]J )
    (?![^\W\d_])
    | (?i: [km]wh | [km]varh ) | kW  # within a word, as in TOTALKWH and activePowerKW
    | (?<=[a-z]) (?: K[Ww] | MW | [kKM][Vv][Aa][Rr] ) (?![a-z])
    | [%°]""",
    re.VERBOSE,
)
# A unit that may as well be a phase, a direction or a variable. It counts where no other stands.
_LETTER = re.compile(
    r"""(?<![^\W_]) (?: W | (?<=_)w | (?i:var) ) (?![^\W_]|_\d)
    | (?: (?<=[(\[]) | (?<=\bin[ ]) | (?<=(?i:unit):[ ]) | (?<=\b[IU]/) ) (?:A|V|VA) (?![\w-])
    | (?<=(?i:current)[ _]) A \b | (?<=(?i:voltage)[ _]) V \b""",
    re.VERBOSE,
)
# What stands where a unit would, and is none that is known: "P [PS]", "P (0.1 MW)", "P x1000".
_STRANGE = re.compile(
    r"(?<=\[)[^][]*[^\W\d_]{2}[^][]*(?=\]$)|(?<=\()[\d.,]+ ?M(?:W|var)(?=\)$)|(?<!\w)[x×*] ?100+$"
)
_ENDINGS = (
    re.compile(r"\s*[(\[](?P<unit>[^()\[\]]*)[)\]]$"),
    re.compile(r"\s+in\s+(?P<unit>\S+)$"),
    re.compile(r"(^|\s*/\s*|(?<![\d\s])\s+|(?<=_))(?P<unit>[kMG][a-z]{1,4}|pu|%)$", re.I),
)
_CURRENT = re.compile(r"(?i:current|strom)|(?<![^\W_])I(L?\d|[abc])?(?![^\W_])")
# "in kW", "Unit: kW", "(kW)" or "kW" alone; but not "in kW/h", "in kW x 10" or "Peak (kW): 500".
_IN_TITLE = re.compile(
    r"(?:^(?=\w+$)|\bin |\b(?:units?|einheit)\W+|[(\[])"
    r"([^\W\d_]+)(?![\w/*·×-]|\W*\d| [xh]\b)",
    re.I,
)
_FOR_ALL = re.compile(r"\b(all values|alle werte) in ", re.I)


class Label(NamedTuple):
    """A header or a meter's name, and the unit that stands in it."""

    name: str  # without a unit that stands apart at its end; a name like p_kw stays whole
    unit: str  # "" if there is none
    is_plain: bool  # whether the unit is surely that of the values


class Mention(NamedTuple):
    """A unit in a text that belongs to no single meter, such as a title."""

    line: int
    unit: str
    is_plain: bool = False  # whether the text says that values are in this unit
    is_for_all: bool = False  # whether the text says so of all values


def is_unit(cell: Any) -> bool:
    return unit_of(cell) not in (None, PLAIN)


def units_in(text: str) -> list[str]:
    """Return every word of a text that may be a unit."""
    text = _RATING.sub(" ", unicodedata.normalize("NFKC", text))
    return _UNIT.findall(text) or _LETTER.findall(text)


def holds_units(header: Any, cells: Iterable[Any]) -> bool:
    """Return whether a row or a column has units, by its header or by most of its cells. Letters
    such as A and V alone may be phases or types."""
    cells = [cell for cell in cells if unit_of(cell) is not PLAIN]
    units = [cell for cell in cells if is_unit(cell)]
    if _HEADER.fullmatch(key_of(header)):
        return not any(re.match(r"[-+]?\d", str(cell)) for cell in cells)  # else it is a meter
    return 2 * len(units) > len(cells) and (not header or any(len(unit) > 1 for unit in units))


def is_unit_row(row: Row) -> bool:
    labelled = bool(_HEADER.fullmatch(key_of(row.cells[0]))) and holds_units("unit", row.cells[1:])
    return labelled or holds_units("", row.cells[not is_unit(row.cells[0]) :])


def split_unit(header: str) -> Label:
    """Return the unit in a header. It is plain if it ends the header, and no other stands there."""
    for ending in _ENDINGS:
        if not (found := ending.search(header)) or not is_unit(unit := found["unit"].strip()):
            continue
        name = header[: found.start()]
        others = _UNIT.findall(_RATING.sub(" ", name))
        if others := [other for other in others if unit_of(other) != unit_of(unit)]:
            return Label(header, max(others[0], unit, key=changes_values), False)
        may_be_phase = header.upper().endswith("(A)") and not _CURRENT.search(name)
        return Label(header if name[-1:] in ("", "_") else name, unit, not may_be_phase)
    found_anywhere = [*units_in(header), *_STRANGE.findall(_RATING.sub(" ", header))]
    return Label(header, max(found_anywhere, key=changes_values, default=""), False)


def changes_values(text: str) -> bool:
    """Return whether this is a unit other than pandapower's own, such as kW but not MW."""
    unit = unit_of(text)
    return unit is None or unit.factor != 1 or bool(unit.per) or not unit.kinds


def stated_units(table: Table, columns: list[int]) -> tuple[list[str], list[Mention]]:
    """Return each column's cell in a row of units, or else "", and the units in all other text
    around the table: its titles, notes and remarks, and a worksheet's name and formats."""
    above = [row for row in table.sheet.head if row.line < table.header.line]
    rows = [*table.notes, *(row for row in above[-2:] if _stands_over(row, columns))]
    of_units = next(filter(is_unit_row, rows), Row(0, []))
    cells = dict(enumerate(map(str, of_units.cells)))
    units = [cells.pop(k, "") for k in columns]
    mentions = [found for row in above if row != of_units for found in _in_title(row)]
    others = [row for row in (*table.notes, *table.remarks) if row != of_units]
    others += [Row(of_units.line, [*cells.values()])]
    others += [Row(table.header.line, [table.sheet.name or "", *table.sheet.formats])]
    for row in others:
        mentions += [Mention(row.line, unit) for unit in units_in("; ".join(map(str, row.cells)))]
    return units, mentions


def _stands_over(row: Row, columns: list[int]) -> bool:
    """Return whether a row above the header is laid out by these columns, unlike "Unit;kW;;"."""
    filled = {k for k, cell in enumerate(row.cells) if cell != ""}
    if filled >= {*columns}:
        return True
    return len(row.cells) > max(columns) and filled not in ({0}, {0, 1})


def _in_title(row: Row) -> list[Mention]:
    text = " ".join(map(str, row.cells)).strip()
    plain = [word for word in _IN_TITLE.findall(text) if is_unit(word)]
    plain = [word for word in plain if word in (text, *units_in(text)) or len(word) > 1]
    is_title = row.cells[0] != ""  # text further right may be about the column below it
    return [
        Mention(row.line, unit, is_title and unit in plain, bool(_FOR_ALL.search(text)))
        for unit in dict.fromkeys([*plain, *units_in(text)])
    ]
