"""Turning values into pandapower's units, and refusing a unit that does not suit its meter."""

from collections.abc import Callable, Iterable

import numpy as np

from ..adapter.table import KINDS
from ..adapter.units import KNOWN, POWERS, Unit, unit_of
from ..errors import listing, warn
from .table import Table
from .units import Mention, changes_values

UNKNOWN = -1  # the kind of a meter that is not in the net
Remedy = Callable[[str], str]  # gives the sentence that tells the user how to settle this unit


def factor_of(table: Table, line: int, text: str, kind: int, kv: float, remedy: str) -> float:
    """Return the factor from a unit to pandapower's, and for an energy to MWh or Mvarh. `remedy`
    tells the user how to give the right unit, if the file's is wrong."""
    unit = unit_of(text)
    if unit is None:
        cause = f"is not known. The known ones are {KNOWN}. {remedy}"
    elif not unit.kinds:
        cause = f"is an apparent power, which is neither P nor Q. {remedy}"
    elif kind not in (UNKNOWN, *unit.kinds):
        cause = f"does not fit the measurement_type {KINDS[kind]} of its meter. {remedy}"
    elif unit.per == "kv" and np.isnan(kv):
        cause = "needs the rated voltage of its meter's bus. Pass net=net, with that meter in it"
    else:
        return unit.factor / kv if unit.per == "kv" else unit.factor
    raise table.error(line, f"the unit {text!r} {cause}")


def shared_unit(
    table: Table, mentions: list[Mention], kind: int, remedy: Remedy, is_scaled: bool = False
) -> str:
    """Return the unit that titles and other text give a meter without its own, or else "".

    A title's unit applies if it is stated plainly, and is the only one that suits the meter's
    kind. Without the kind, the title must be meant for all values. A mention of pandapower's own
    unit can do no harm, unless the meter `is_scaled` by a unit in net.measurement.
    """
    related = [found for found in mentions if _is_related(unit_of(found.unit), kind)]
    if not (doubtful := [found for found in related if is_scaled or changes_values(found.unit)]):
        return ""
    suiting = [found for found in related if _suits(unit_of(found.unit), kind)]
    if len({unit_of(found.unit) for found in suiting}) == 1:
        for found in suiting:
            if found.is_plain and (kind != UNKNOWN or found.is_for_all):
                return found.unit
    line, unit, *_ = doubtful[0]
    complaint = f"the unit {unit!r} stands here, but it is not certain which values are in it"
    raise table.error(line, f"{complaint}. {remedy(unit)}")


def require_agreement(table: Table, mentions: list[Mention], own: str, remedy: Remedy) -> None:
    """Refuse a title that names only other units for the quantity of a meter with its `own`."""
    rivals = [found for found in mentions if are_of_one_quantity(found.unit, own)]
    if rivals and all(unit_of(found.unit) != unit_of(own) for found in rivals):
        complaint = f"the unit {rivals[0].unit!r} stands here, but some values are in {own!r}"
        raise table.error(rivals[0].line, f"{complaint}. {remedy(own)}")


def are_of_one_quantity(text: str, other: str) -> bool:
    first, second = unit_of(text), unit_of(other)
    return first is not None and second is not None and first.kinds == second.kinds


def _suits(unit: Unit | None, kind: int) -> bool:
    return unit is None or kind in (UNKNOWN, *unit.kinds)


def _is_related(unit: Unit | None, kind: int) -> bool:
    """A title such as "Powers in kW" may be meant for the reactive powers too."""
    is_power = unit is not None and {*unit.kinds} <= {*POWERS}
    return _suits(unit, kind) or (is_power and kind in POWERS)


def is_energy(text: str) -> bool:
    return (unit := unit_of(text)) is not None and unit.per == "hours"


def warn_of_units(table: Table, units: Iterable[str]) -> None:
    if converted := sorted(filter(changes_values, {*units})):
        warn(f"Values in {listing(converted)} of {table.sheet} were converted.")
