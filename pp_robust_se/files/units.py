"""The units that a file names, as factors to pandapower's own."""

import math
import re
from collections.abc import Iterable
from typing import Any

from ..errors import listing, warn
from .sheets import Sheet

_POWERS = {"w": 1e-6, "kw": 1e-3, "mw": 1.0, "gw": 1e3, "var": 1e-6, "kvar": 1e-3, "mvar": 1.0}
# Each with its factor, and the measurement types that it can be meant for.
_UNITS = {name: (factor, ("p", "q")) for name, factor in _POWERS.items()} | {
    "a": (1e-3, ("i",)),
    "ka": (1.0, ("i",)),
    "rad": (180 / math.pi, ("va", "ia")),
}
_VOLTAGES = ("v", "kv")
_AS_THEY_ARE = (
    "pu",
    "deg",
    "degree",
    "degrees",
    "grad",
    "°",
    "mva",
    "%",
    "unit",
    "units",
    "einheit",
)


def _plain(unit: Any) -> str:
    return re.sub(r"[\s.()\[\]]", "", str(unit)).casefold()


def is_unit(cell: Any) -> bool:
    return _plain(cell) in (*_UNITS, *_VOLTAGES, *_AS_THEY_ARE)


def factor_of(unit: Any, kind: str | None = None) -> float:
    """1 for a unit that is unknown, or is not one of this measurement type."""
    factor, kinds = _UNITS.get(_plain(unit), (1.0, ()))
    return factor if kind is None or kind in kinds else 1.0


def warn_of_units(sheet: Sheet, units: Iterable[Any]) -> None:
    distinct = list(dict.fromkeys(units))
    if scaled := [unit for unit in distinct if factor_of(unit) != 1]:
        warn(f"Values in {listing(scaled)} of {sheet} were converted to MW, Mvar, kA or degrees.")
    if voltages := [unit for unit in distinct if _plain(unit) in _VOLTAGES]:
        warn(
            f"{sheet} has values in {listing(voltages)}, but a voltage must be in pu. Divide each "
            "by the rated voltage of its bus."
        )
