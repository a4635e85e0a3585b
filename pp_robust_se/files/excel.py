"""The cells of a workbook, as the text that Excel shows for them."""

import datetime
import re
from functools import lru_cache
from typing import Any

EPOCH = datetime.datetime(1899, 12, 30)  # from which Excel counts its days, except on old Macs
_DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # the parts of a number format that are only shown


def as_cell(value: Any, number_format: str | None) -> str | float:
    """Return a cell as text. A fractional number stays a number, unless it is in per cent."""
    if value is None:
        return ""
    if type(value) in (int, float) and _is_per_cent(number_format):
        return f"{100 * value:.15g}%"
    if isinstance(value, float):
        return value
    if isinstance(value, datetime.timedelta):
        return _as_clock(value)
    if isinstance(value, datetime.datetime):
        if value.year in _DAY_ZERO and value.month == 1:  # a clock time of 24:00 or later
            return _as_clock(value - _DAY_ZERO[value.year])
        return str(value).removesuffix(" 00:00:00")
    return str(value).strip()


@lru_cache(maxsize=1024)
def _is_per_cent(number_format: str | None) -> bool:
    return "%" in _LITERAL.sub("", number_format or "")


def shown_text(number_format: str | None) -> str:
    """Return the text that a format adds to its number, such as the kW of `0.0 "kW"`."""
    return re.sub(r'["\\]|[_*].', "", "".join(_LITERAL.findall(number_format or "")))


def _as_clock(duration: datetime.timedelta) -> str:
    hours, rest = divmod(duration, datetime.timedelta(hours=1))
    return f"{hours:02}:{str(rest).partition(':')[2]}"
