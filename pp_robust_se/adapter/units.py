"""The units that readings come in, as factors to pandapower's own."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..model.quantities import Kind


class Unit(NamedTuple):
    factor: float  # to MW, Mvar, kA, degrees or pu; for an energy to MWh, and for volts to kV
    kinds: tuple[Kind, ...]  # the readings that it can be meant for
    per: str = ""  # what the result must still be divided by: "hours", or the bus's "kv"


POWERS, _ANGLES = (Kind.P, Kind.Q), (Kind.VA, Kind.IA)
# An apparent power, in VA, suits no type of reading.
_BASES = {"w": (Kind.P,), "watt": (Kind.P,), "watts": (Kind.P,), "var": (Kind.Q,), "va": ()}
_PREFIXES = {"": 1e-6, "k": 1e-3, "kilo": 1e-3, "m": 1.0, "mega": 1.0, "g": 1e3}
_UNITS = {
    **{
        prefix + base + hour: Unit(factor, kinds, "hours" if hour else "")
        for prefix, factor in _PREFIXES.items()
        for base, kinds in _BASES.items()
        for hour in ("", "h")
    },
    **dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), Unit(1e-3, (Kind.I,))),
    **dict.fromkeys(("v", "volt", "volts"), Unit(1e-3, (Kind.V,), "kv")),
    **dict.fromkeys(("deg", "degree", "degrees", "grad", "°"), Unit(1.0, _ANGLES)),
    "rad": Unit(180 / math.pi, _ANGLES),
    "ka": Unit(1.0, (Kind.I,)),
    "kv": Unit(1.0, (Kind.V,), "kv"),
    "pu": Unit(1.0, (Kind.V,)),
    "%": Unit(0.01, (Kind.V,)),
}
PLAIN = Unit(1.0, tuple(Kind))  # of a blank cell
KNOWN = "W, kW, MW, var, kvar, Mvar, A, kA, V, kV, pu, deg or rad"


def unit_of(cell: Any) -> Unit | None:
    """Return the unit that a cell names, in any letter case; None if it is not known."""
    text = "" if pd.isna(cell) else re.sub(r"[\s.()\[\]-]", "", str(cell)).casefold()
    return _UNITS.get(text) if text else PLAIN


def factors_of(cells: Any, kind: Ints, kv: Floats, hours: Floats | float = np.nan) -> Floats:
    """Return the factor from each cell's unit to pandapower's.

    It is NaN for a unit that is not known, is not one of that `kind` of reading (−1 for any), or
    needs the rated `kv` or the interval's `hours` where those are NaN.
    """
    codes, names = pd.Series(cells).factorize(use_na_sentinel=False)
    factors = np.full(len(codes), np.nan)
    for code, unit in enumerate(map(unit_of, names)):
        if unit is not None:
            fits = (codes == code) & np.isin(kind, (-1, *unit.kinds))
            divisor = kv if unit.per == "kv" else hours if unit.per == "hours" else 1.0
            factors = np.where(fits, unit.factor / divisor, factors)
    return factors
