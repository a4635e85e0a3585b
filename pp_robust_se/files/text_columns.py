"""The columns that have no known role. They name the meters, describe them, or are refused."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import MeasurementError, listing, warn
from .chronology import PUT_BACK, is_night_of
from .layout import Layout, is_value_header
from .numbers import marks_of
from .table import Table, key_of, texts_of
from .units import Mention, is_unit, units_in

_DESCRIBING = re.compile(
    r"(site|(sub)?station|location|device|sensor|channel|signal|feeder|bus|asset|meter|tag|point"
    r"|serial|element|zähler|zählpunkt|messstelle|anlage|standort)(id|name|no|nr|number)?"
    r"|id|name|label|desc(ription)?|beschreibung|bezeichnung|(measurement|element)type|side|phase"
)
_IDENTIFIER = re.compile(r"(?!0x|[-+]?\d*[.,]\d*$)(?=.*\d).{5,}")  # too long for a mark or a factor


def find_names(table: Table, layout: Layout, cells: pd.DataFrame, times: pd.Index) -> None:
    """Choose the column that names the meters of a long table, if there is one. Under a header
    such as "site" it is enough that times repeat. Under any other header, the text must tell the
    rows of most times apart, which marks of quality do not."""
    is_long, found = is_value_header(table.names[layout.value[0]]), dict[int, int]()
    for k in layout.other:
        texts = texts_of(cells[k])
        count = len(texts.cat.categories)
        if _DESCRIBING.fullmatch(key_of(table.names[k])):
            if is_long or (count > 1 and times.has_duplicates):
                found[k] = count
        elif not any(map(marks_of, texts.cat.categories)) and _tells_apart(texts, times):
            found[k] = count
    chosen = [k for k, count in found.items() if count > 1] or [*found][:1]
    if len(chosen) > 1:
        names = [table.names[k] for k in chosen]
        complaint = f"any of {listing(map(repr, names))} may name the meters. Choose one or more"
        raise table.error(table.header.line, f"{complaint}, as in columns={ {'name': names} }")
    layout.name = chosen
    layout.other = [k for k in layout.other if k not in chosen]


def _tells_apart(texts: pd.Series, times: pd.Index) -> bool:
    """The hour that repeats in autumn does not count, since its repeat may have another mark."""
    codes, distinct = times.factorize()
    is_counted = ~is_night_of(distinct, PUT_BACK)[codes]
    names_per_time = texts.cat.codes[is_counted].groupby(codes[is_counted]).nunique()
    return bool((names_per_time > 1).mean() > 0.5)


def pass_over_others(
    table: Table, layout: Layout, cells: pd.DataFrame, name: Ints, given: Mapping[str, Any]
) -> None:
    """Refuse a column that may qualify the values, and warn of the others that are not read. Any
    column may be passed over if the caller says that the table has no marks of quality."""
    for k in layout.other if given.get("quality", True) else ():
        texts = texts_of(cells[k])
        words = texts.cat.categories.drop("", errors="ignore")
        is_about_meter = _DESCRIBING.fullmatch(key_of(table.names[k])) or all(
            map(_IDENTIFIER.fullmatch, words)
        )
        is_steady = texts.cat.codes.groupby(name).nunique().max() == 1
        if len(words) and not (is_about_meter and is_steady):
            raise not_understood(table, k, texts)
    if unread := [
        repr(table.names[k]) for k in sorted(layout.other + layout.remark + layout.unread)
    ]:
        warn(f"The column {listing(unread)} of {table.sheet} is no reading, and was passed over.")


def not_understood(table: Table, column: int, texts: pd.Series) -> MeasurementError:
    header, words = table.names[column], texts[texts != ""].value_counts().loc[lambda n: n > 0]
    if not header:
        return table.error(table.header.line, f"column {column + 1} has no header. Give it one")
    of_units = f"If these are units, pass columns={ {'unit': header} }. "
    return table.error(
        texts.index[np.argmax(texts != "")],
        f"the column {header!r} is not understood. It holds {listing(map(repr, words.index), 8)}. "
        f"{of_units if all(map(is_unit, words.index)) else ''}"
        f"If these are marks of quality, pass columns={ {'quality': header} } and the good ones, "
        f"as in good={[words.index[0]]}. If they name the meters, pass "
        f"columns={ {'name': header} }. If they do not matter, pass columns={ {'ignore': header} }",
    )


def units_in_columns(cells: pd.DataFrame) -> list[Mention]:
    """Return each unit that the text of these columns mentions, with its first line."""
    mentions: dict[str, Mention] = {}
    for _, column in cells.items():
        for line, text in column.dropna().drop_duplicates().items():
            for unit in units_in(str(text)):
                mentions.setdefault(unit, Mention(line, unit))
    return list(mentions.values())
