"""Where a series has its times, names, values, units and marks of quality."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import OptionError, listing, nearest
from .header import COUNTER, TIME_WORD, has_time, is_clock, is_header_of_clocks, is_time_header
from .numbers import is_meant_as_number, marks_of
from .quality import Good, is_bad_word, is_quality
from .sheets import Row
from .table import Table, by_key, key_of
from .times import parts_of
from .units import holds_units, split_unit

ROLES = ("time", "name", "value", "unit", "quality", "ignore")
_LONG = by_key(
    {
        "name": ("tag", "tag name", "meter", "meter name", "measurement", "point", "variable"),
        "value": ("reading", "Wert", "Messwert"),
        **dict.fromkeys(("element", "column"), ()),
        "element_type": ("table",),
    }
)
_REMARK = re.compile(r"(remark|comment|note)s?|bemerkung|kommentar")


@dataclass
class Layout:
    """The positions of the columns in each role. A wide table has none for the name."""

    time: list[int] = field(default_factory=list)
    name: list[int] = field(default_factory=list)
    value: list[int] = field(default_factory=list)
    unit: list[int] = field(default_factory=list)
    quality: list[int] = field(default_factory=list)
    remark: list[int] = field(default_factory=list)
    unread: list[int] = field(default_factory=list)  # further times, and meters that are not wanted
    other: list[int] = field(default_factory=list)  # not understood

    def qualified_by(self, role: list[int], names: list[str]) -> dict[int, list[int]]:
        """Return the places in `value` that each column of units or marks is about.

        A column such as "North.P status" is about the meter that it names. Other columns are about
        their neighbours if they take turns with the values, and else about all values.
        """
        places = {}
        for j, k in enumerate(self.value if role else ()):
            places[names[k]] = places[split_unit(names[k]).name] = j
        found = {}
        for column in role:
            header, following = names[column], bisect(self.value, column)
            cuts = list(re.finditer(r"[\W_]+|(?<=[^A-Z])(?=[A-Z])", header))
            parts = [part for cut in cuts for part in (header[: cut.start()], header[cut.end() :])]
            if named := [part for part in parts if part in places]:
                found[column] = [places[max(named, key=len)]]
            elif len(role) == 1 or role[0] > self.value[-1] or role[-1] < self.value[0]:
                found[column] = list(range(len(self.value)))
            elif role[0] < self.value[0]:
                found[column] = [min(following, len(self.value) - 1)]
            else:
                found[column] = [following - 1]
        return found


def is_value_header(name: str) -> bool:
    return _LONG.get(key_of(name)) == "value"


def layout_of(table: Table, given: Mapping[str, Any], good: Good) -> Layout:
    """Give each column its role: the one that is `given`, or else by its header and its cells."""
    names, sample = table.names, [row.cells for row in table.sample]
    cells = [
        {str(row[k]) for row in sample if k < len(row)} - {"", name} for k, name in enumerate(names)
    ]
    roles = {k: role for role, headers in given.items() for k in _positions(table, headers)}
    first = next(filter(has_time, table.sample), Row(0, [])).cells

    def assign(role: str, chosen: list[int]) -> None:
        if role not in given:
            roles.update({k: role for k in chosen if k not in roles})

    def free() -> list[int]:
        return [k for k, name in enumerate(names) if k not in roles and (name or cells[k])]

    counters = [k for k in free() if is_time_header(names[k], k) and names[k] not in ("t", "T")]
    dated = [k for k in free() if cells[k] and all(map(parts_of, cells[k]))]
    is_daily = is_header_of_clocks(table.header)
    assign("value", [k for k, name in enumerate(names) if is_daily and is_clock(name)])
    assign("time", [k for k in free() if k < len(first) and parts_of(first[k])] + dated)
    if "time" not in roles.values():
        named = [k for k in free() if TIME_WORD.fullmatch(key_of(names[k]))]
        assign("time", [k for k in named if k in counters] or named[:1] or counters[:1])
    roles |= {
        k: "ignore" for k in counters if k not in roles and COUNTER.fullmatch(key_of(names[k]))
    }
    assign("remark", [k for k in free() if _REMARK.fullmatch(key_of(names[k]))])
    assign("unread", counters + dated)
    known = table.columns({key: role for key, role in _LONG.items() if role not in given})
    change = [known[part] for part in ("element_type", "element", "column") if part in known]
    texts = [k for k in free() if cells[k] and not marks_of(max(cells[k]))]
    units = [k for k in texts if holds_units(names[k] or "?", cells[k])]
    roles |= dict.fromkeys(units, "unread" if "unit" in given else "unit")
    assign("name", change if len(change) == 3 else [known["name"]] if "name" in known else [])
    marks = [k for k in free() if is_quality(names[k], cells[k], good)]
    # Marks count besides those that the caller names, unless the caller says that there are none.
    roles |= dict.fromkeys(marks, "quality" if given.get("quality", True) else "unread")
    if "value" in given:
        assign("unread", [k for k in free() if all(map(marks_of, cells[k]))])
    words = [
        k
        for k in free()
        if not any(map(is_meant_as_number, cells[k])) and not all(map(is_bad_word, cells[k]))
    ]
    if "value" in known and "value" not in roles.values() and ("name" in roles.values() or words):
        assign("value", [known["value"]])
    assign("other", free() if "value" in roles.values() else words)
    assign("value", free())
    layout = Layout()
    for k in sorted(roles.keys() - change if len(change) == 3 else roles):
        if roles[k] != "ignore":
            getattr(layout, roles[k]).append(k)
    layout.name = change if len(change) == 3 else layout.name
    if not layout.time or not layout.value:
        raise table.error(table.header.line, "it needs a column of times, and one of values")
    counts = Counter(name for name in names if not is_clock(name))  # an hour may repeat
    for k in (k for k in layout.value if not names[k] or counts[names[k]] > 1):
        complaint = (
            f"the name {names[k]!r} is repeated" if names[k] else f"column {k + 1} has no header"
        )
        raise table.error(table.header.line, f"{complaint}. Give each column its own")
    return layout


def _positions(table: Table, headers: Any) -> list[int]:
    wanted = [] if headers is None else [headers] if isinstance(headers, str) else list(headers)
    names = [name.casefold() for name in table.names]
    for name in (name for name in wanted if str(name).casefold() not in names):
        raise OptionError(
            f"columns names {name!r}{nearest(name, table.names)}, but {table.sheet} has "
            f"{listing(map(repr, table.names))}."
        )
    keys = {str(name).casefold() for name in wanted}
    return [k for k, name in enumerate(names) if name in keys]
