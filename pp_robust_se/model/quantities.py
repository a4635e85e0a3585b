"""One record for each measurement type."""

from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Ints, Mask


class Kind(IntEnum):
    """What a row reads. The names are pandapower's measurement types; kernels hold the numbers."""

    V = 0
    VA = 1
    P = 2
    Q = 3
    I = 4  # noqa: E741
    IA = 5


class Quantity(NamedTuple):
    """How a measurement type behaves.

    Attributes:
        of: What it is a part of. That gives its kernel in `rows`, and its places: a voltage stands
            on a bus, a current anywhere else, and a power on either.
        unit: pandapower's.
        has_direction: Whether a current transformer that is wired the wrong way changes it.
    """

    of: Literal["voltage", "power", "current"]
    unit: Literal["pu", "degree", "MW", "Mvar", "kA"]
    has_direction: bool = False


QUANTITIES = {
    Kind.V: Quantity("voltage", "pu"),
    Kind.VA: Quantity("voltage", "degree"),
    Kind.P: Quantity("power", "MW", has_direction=True),
    Kind.Q: Quantity("power", "Mvar", has_direction=True),
    Kind.I: Quantity("current", "kA"),
    Kind.IA: Quantity("current", "degree", has_direction=True),
}

# Each has a last entry for a kind of −1, which is none.
_OF, _UNIT, _HAS_DIRECTION = map(np.array, zip(*QUANTITIES.values(), ("", "", False), strict=True))


def is_voltage(kind: Ints) -> Mask:
    return np.take(_OF == "voltage", kind)


def is_power(kind: Ints) -> Mask:
    return np.take(_OF == "power", kind)


def is_current(kind: Ints) -> Mask:
    return np.take(_OF == "current", kind)


def is_angle(kind: Ints) -> Mask:
    return np.take(_UNIT == "degree", kind)


def is_flow(kind: Ints) -> Mask:
    """Return which rows grow with the current: the powers, and its magnitude."""
    return np.take((_OF == "power") | (_UNIT == "kA"), kind)


def has_direction(kind: Ints) -> Mask:
    return np.take(_HAS_DIRECTION, kind)
