"""The unit of each meter of a series, from the caller's options and from what the file says."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..adapter.table import KINDS
from ..adapter.units import KNOWN, PLAIN, unit_of
from ..arrays import Floats, Mask
from ..errors import OptionError, listing, nearest
from .conversion import (
    UNKNOWN,
    are_of_one_quantity,
    factor_of,
    is_energy,
    require_agreement,
    shared_unit,
)
from .energy import interval_hours
from .meters import Meter
from .records import Records
from .table import Table, texts_of
from .text_columns import units_in_columns
from .units import Mention, changes_values, split_unit, stated_units, units_in

_USUAL = ("kV", "deg", "kW", "kvar", "A", "deg")  # by kind, as examples in messages


@dataclass
class Converter:
    """Turns the values of a table into the units that their meters have in net.measurement."""

    table: Table
    in_row: dict[int, str]  # each column's cell in a row of units
    mentions: list[Mention]
    for_all: str | None
    for_each: dict[str, str]
    interval: Any
    applied: set[str] = field(default_factory=set)  # the units that were found or given
    converted: list[str] = field(default_factory=list)  # the names of the meters that have one

    @classmethod
    def of(
        cls, blocks: list[Records], meters: list[Meter], unit: Any, interval: Any
    ) -> "Converter":
        table, columns = blocks[0].table, [k for own in blocks for k in own.layout.value]
        in_row, mentions = stated_units(table, columns)
        for own in blocks:
            texts = own.layout.other + own.layout.remark
            headers = "; ".join(table.names[k] for k in own.layout.time + own.layout.name + texts)
            mentions += [Mention(table.header.line, unit) for unit in units_in(headers)]
            mentions += units_in_columns(own.cells[texts])
        if len(meters) == 1:
            mentions = [mention._replace(is_for_all=True) for mention in mentions]
        by_column = dict(zip(columns, in_row, strict=True))
        return cls(table, by_column, mentions, *_given_units(unit, meters), interval)

    def convert(
        self, records: Records, meters: list[Meter], values: Floats, is_per_cent: Mask
    ) -> None:
        """Convert rows × columns in place. The `meters` go by name and then by column."""
        unit_columns = self._unit_columns(records)
        for j, column in enumerate(records.layout.value):
            header = self.table.names[column] if records.is_long else ""
            for name, rows in records.rows_by_name.items():
                meter, lines = meters[name * values.shape[1] + j], records.cells.index[rows]
                is_number = np.isfinite(values[rows, j])
                units = {"%": is_number & is_per_cent[rows, j]}
                is_number &= ~is_per_cent[rows, j]
                texts = unit_columns[j][rows] if j in unit_columns else None
                for cell in [""] if texts is None else texts.unique():
                    if (where := is_number if texts is None else is_number & (texts == cell)).any():
                        cells = [cell, self.in_row[column]]
                        unit = self._unit(meter, cells, header, lines[where.argmax()])
                        units[unit] = units.get(unit, False) | where
                units = {unit: where for unit, where in units.items() if where.any()}
                self._apply(units, meter, records, rows, values[rows, j])

    def _unit_columns(self, records: Records) -> dict[int, pd.Categorical]:
        """Return the cells that give each row its unit, by the place of their column of values."""
        layout, found = records.layout, dict[int, pd.Categorical]()
        for column, qualified in layout.qualified_by(layout.unit, self.table.names).items():
            if found.keys() & qualified:
                names = [self.table.names[k] for k in layout.unit]
                choice = {"unit": names[0], "ignore": names[1:]}
                complaint = f"any of {listing(map(repr, names))} may hold the units"
                raise self.table.error(
                    self.table.header.line, f"{complaint}. Choose, as in columns={choice}"
                )
            found |= dict.fromkeys(qualified, texts_of(records.cells[column]).array)
        return found

    def _unit(self, meter: Meter, cells: list[str], header: str, line: int) -> str:
        """Return the unit of a meter's values, or "" if they have none. `cells` are those of a
        column and a row of units, and `header` is that of a long table's values."""
        if meter.name in self.for_each:
            return self.for_each[meter.name]
        plain, labels = [cell for cell in cells if unit_of(cell) is not PLAIN], {}
        if header:
            labels[header] = split_unit(header)
        if not plain or meter.name != meter.text:  # a cell beats a unit that is part of a name
            labels[meter.text] = meter.label
        plain += [label.unit for label in labels.values() if label.is_plain]
        if self.for_all is not None:
            known = [unit for unit in plain if unit_of(unit) is not None]
            if not known or unit_of(self.for_all) in map(unit_of, known):
                return self.for_all
            if are_of_one_quantity(self.for_all, known[0]):
                known.append(self.for_all)
            return self._single(meter, known, line)

        unit, remedy = self._single(meter, plain, line), partial(_remedy, meter)
        for text, label in labels.items():
            is_unused = label.unit and unit_of(label.unit) != unit_of(unit)
            if is_unused and (unit or meter.scale != 1 or changes_values(label.unit)):
                raise self.table.error(
                    self.table.header.line if text in self.table.names else line,
                    f"it is not certain whether the {label.unit!r} in {text!r} is the unit of its "
                    f"values. {remedy(label.unit, bool(unit))}",
                )
        if unit:
            require_agreement(self.table, self.mentions, unit, partial(remedy, has_own=True))
        return unit or shared_unit(self.table, self.mentions, meter.kind, remedy, meter.scale != 1)

    def _single(self, meter: Meter, units: list[str], line: int) -> str:
        """Return the one unit that all these texts name, or "" if there are none."""
        for other in (unit for unit in units if unit_of(unit) != unit_of(units[0])):
            complaint = f"{meter.name!r} is said to be in {units[0]!r} and in {other!r}"
            raise self.table.error(line, f"{complaint}. {_remedy(meter, units[0], True)}")
        return units[0] if units else ""

    def _apply(
        self, units: dict[str, Mask], meter: Meter, records: Records, rows: slice, values: Floats
    ) -> None:
        """Convert one meter's `values` in place. `units` has the rows that are in each unit."""
        lines, is_blank = records.cells.index[rows], units.pop("", None)
        if not units:
            return
        is_given = self.for_all is not None or meter.name in self.for_each
        if is_blank is not None and not is_given and any(map(changes_values, units)):
            complaint = f"{meter.name!r} has no unit here, but has one in other lines"
            remedy = _remedy(meter, max(units, key=changes_values))
            raise self.table.error(lines[is_blank.argmax()], f"{complaint}. {remedy}")
        remedy = (
            "Give the meter the right unit, or an empty one to take its values as they stand, as "
            f"in unit={ {meter.name: ''} }"
        )
        in_energy = np.zeros(len(values), bool)
        for unit, where in units.items():
            factor = factor_of(
                self.table, lines[where.argmax()], unit, meter.kind, meter.kv, remedy
            )
            values[where] *= factor / meter.scale
            if is_energy(unit):
                in_energy |= where
        if in_energy.any():
            energies = np.where(in_energy | np.isinf(values), values, np.nan)
            hours = interval_hours(records, rows, energies, meter.name, self.interval)
            values[in_energy] /= hours[in_energy]
        self.applied.update(units)
        self.converted.append(meter.name)


def _remedy(meter: Meter, unit: str, has_own: bool = False) -> str:
    """Return how to settle a doubt about this unit, for a meter that may have a plain one too."""
    known = unit_of(unit)
    if known is None or not known.kinds:
        return (
            "No reading can be converted from that unit. Give the meter the right one, or an empty "
            f"one to take its values as they stand, as in unit={ {meter.name: ''} }"
        )
    if meter.kind not in (UNKNOWN, *known.kinds):  # such as the kW of a title, beside a Q
        example = {KINDS[meter.kind]: _USUAL[meter.kind]}
        return f"Pass the unit of each meter or each type of meter, as in unit={example}"
    for_each = f"the unit of each meter, as in unit={ {meter.name: unit} }"
    if has_own:
        return f"Pass {for_each}"
    return (
        f"Pass unit={unit!r} if all values are in that unit, unit='' if they need no conversion, "
        f"or {for_each}"
    )


def _given_units(unit: Any, meters: list[Meter]) -> tuple[str | None, dict[str, str]]:
    """Return what the option `unit` gives all values, and what it gives each meter, by name."""
    for text in unit.values() if isinstance(unit, Mapping) else [] if unit is None else [unit]:
        if not isinstance(text, str) or unit_of(text) is None:
            raise OptionError(f"unit must be one of {KNOWN}, or an energy like kWh, not {text!r}.")
    if not isinstance(unit, Mapping):
        return None if unit is None else _or_blank(unit), {}
    given = {str(key): _or_blank(text) for key, text in unit.items()}
    keys = [(meter.text, meter.name, *_type_of(meter)) for meter in meters]
    known = {key for of_meter in keys for key in of_meter}
    has_types = any(meter.kind != UNKNOWN for meter in meters)
    for key in given.keys() - known - set(KINDS if has_types else ()):
        raise OptionError(
            f"unit names {key!r}{nearest(key, known)}, but that is neither a meter of the file "
            "nor, where the net is given, a measurement_type."
        )
    return None, {
        meter.name: given[key]
        for meter, of_meter in zip(meters, keys, strict=True)
        for key in reversed(of_meter)  # a meter's own entry beats that of its type
        if key in given
    }


def _type_of(meter: Meter) -> list[str]:
    return [] if meter.kind == UNKNOWN else [KINDS[meter.kind]]


def _or_blank(unit: str) -> str:
    return "" if unit_of(unit) is PLAIN else unit
