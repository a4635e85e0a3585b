"""The tap changers of a net, and the admittances that pandapower gives their other positions."""

import numpy as np
import pandas as pd

from ..arrays import Complexes, Floats, Ints, Mask
from ..errors import WARNING_FILTERS
from ..model.equipment import Equipment, TapChanger
from ..model.network import factors_between
from ..model.sequences import positive_sequence
from .grid import SIDES, Grid
from .internals import Conversion, TransformerModel, has_tap_table, lacks_changer_type
from .table import read_numbers

_WIDEST_PERCENT = 90.0  # of the voltage, that a tap changer may add or take


def read_equipment(grid: Grid, free_taps: Ints) -> Equipment:
    net, conversion = grid.net, grid.conversion
    count = len(grid.network.ends) + 1  # dead branches land in the spare place
    table, element = np.full(count, "", object), np.full(count, -1)
    for name, branches in conversion.branches.items():
        index = net[name].index[conversion.with_impedance] if name == "switch" else net[name].index
        table[branches], element[branches] = name, np.resize(index.to_numpy(), len(branches))
    buses = np.full((count, 2), -1)
    for name in SIDES.keys() & conversion.branches.keys():
        windings = conversion.branches[name].reshape(-1, len(net[name]))
        for k, side in enumerate(SIDES[name]):
            buses[windings[k % len(windings)], min(k, 1)] = net[name][f"{side}_bus"].to_numpy()
    return Equipment(table[:-1], element[:-1], buses[:-1], _Taps(conversion), free_taps)


class _Taps:
    """Moves all taps of a table at once, since pandapower takes as long for one as for all."""

    def __init__(self, conversion: Conversion) -> None:
        self._model: TransformerModel = conversion.transformer_model()
        self._branches = {
            name: conversion.branches[name].reshape(windings, -1).T
            for name, windings in (("trafo", 1), ("trafo3w", 3))
            if name in conversion.branches
        }
        self._ranges: dict[tuple[str, str], Floats] = {}
        sequences = conversion.sequences
        self._present = (sequences or conversion.network).admittance
        self._moved: dict[tuple[str, str, float], Complexes] = {}

    def changers(self, branches: Ints) -> list[TapChanger]:
        found, is_asked = [], np.zeros(len(self._present) + 1, bool)  # the last is for dead ones
        is_asked[branches] = True
        for table, of_table in self._branches.items():
            positions = np.flatnonzero(is_asked[of_table].any(axis=1))
            is_tabular = has_tap_table(self._model.tables[table])
            for column in ("tap_pos", "tap2_pos") if len(positions) else ():
                for k in positions.tolist():
                    present, lowest, highest = self._range(table, column)[k].tolist()
                    if lowest < highest:
                        live = of_table[k][of_table[k] >= 0]
                        limits = present, lowest, highest
                        tabular = column == "tap_pos" and bool(is_tabular[k])
                        found.append(TapChanger(table, k, column, live, *limits, tabular))
        return found

    def admittance(self, changer: TapChanger, tap_pos: float) -> Complexes:
        if tap_pos == changer.present:
            return self._present[changer.branches]
        table, column = changer.table, changer.column
        key, of_table = (table, column, tap_pos - changer.present), self._branches[table]
        if key not in self._moved:
            present, lowest, highest = self._range(table, column).T
            with WARNING_FILTERS:
                moved = np.clip(present + key[2], lowest, highest)
                two_ports = self._model.admittances(table, column, moved)
            self._moved[key] = two_ports.reshape(of_table.shape[1], -1, *two_ports.shape[1:])
        return self._moved[key][of_table[changer.position] >= 0, changer.position]

    def ratios(self, changer: TapChanger, steps: Ints | Floats) -> Floats:
        """pandapower takes milliseconds for each position. So it is asked for one step alone, and
        the others follow from that, unless a table gives each position its own ratio."""
        if changer.is_tabular:
            return np.array([self._exact_ratios(changer, k) for k in steps.tolist()])
        first, second, angle = self._exact_ratios(changer, changer.one_step).T
        count, is_first = steps[:, None] * changer.one_step, np.abs(first) >= np.abs(second)
        turn = np.where(is_first, angle, -angle)
        one = np.where(is_first, first, second) + 1j * turn

        # A winding's turns grow evenly with the position, and so does an ideal shifter's angle.
        grown = 1 + count * np.expm1(-one)
        logs = np.where(
            np.abs(one.real) < 1e-9, count * one, -np.log(np.where(grown == 0, 1e-9, grown))
        )
        at_sides = (
            np.where(is_first, logs.real, count * first),
            np.where(is_first, count * second, logs.real),
        )
        return np.dstack([*at_sides, np.where(is_first, logs.imag, -logs.imag)])

    def ignored(self, branches: Ints) -> list[tuple[Ints, Floats]]:
        found = []
        for table, of_table in self._branches.items():
            with WARNING_FILTERS:
                rows = self._model.tables[table]
                is_blank = lacks_changer_type(rows) & np.isin(of_table, branches).any(axis=1)
                if not is_blank.any() or not (is_blank := is_blank & _is_off_neutral(rows)).any():
                    continue
                types = np.where(is_blank, "Ratio", rows.tap_changer_type.to_numpy(object))
                two_ports = self._model.admittances(table, "tap_changer_type", types)
            two_ports = two_ports.reshape(of_table.shape[1], -1, *two_ports.shape[1:])
            for k in np.flatnonzero(is_blank):
                live = of_table[k][of_table[k] >= 0]
                ratios = _ratios_between(self._present[live], two_ports[of_table[k] >= 0, k])
                found += [(live, ratios)] if ratios.any() else []
        return found

    def _exact_ratios(self, changer: TapChanger, steps: float) -> Floats:
        return _ratios_between(*(self.admittance(changer, changer.present + k) for k in (0, steps)))

    def _range(self, table: str, column: str) -> Floats:
        """Elements × (present, lowest, highest); NaN without a tap changer.

        A power flow ignores the limits, so they may be blank, reversed or exceeded.
        """
        if (table, column) not in self._ranges:
            with WARNING_FILTERS:
                self._ranges[table, column] = _read_range(self._model.tables, table, column)
        return self._ranges[table, column]


def _ratios_between(here: Complexes, there: Complexes) -> Floats:
    logs = np.log(factors_between(positive_sequence(here), positive_sequence(there)))
    return np.column_stack([logs[:, 0, 0].real / 2, logs[:, 1, 1].real / 2, logs[:, 1, 0].imag])


def _is_off_neutral(rows: pd.DataFrame) -> Mask:
    position, neutral = (read_numbers(rows[name])[0] for name in ("tap_pos", "tap_neutral"))
    return np.abs(position - neutral) > 0


def _read_range(tables: dict[str, pd.DataFrame], table: str, column: str) -> Floats:
    elements = tables[table]

    def numbers(name: str) -> Floats:
        if name not in elements:
            return np.full(len(elements), np.nan)
        return read_numbers(pd.to_numeric(elements[name], errors="coerce"))[0]

    present, low, high = (numbers(column.replace("pos", end)) for end in ("pos", "min", "max"))
    limits = [np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)]
    low, high = np.sort(limits, axis=0)
    # Without limits, a coarse changer would come to a ratio of zero, which has no model.
    neutral, step = (numbers(column.replace("pos", end)) for end in ("neutral", "step_percent"))
    reach = np.floor(_WIDEST_PERCENT / np.where(step == 0, np.nan, np.abs(step)))
    low, high = np.fmax(low, neutral - reach), np.fmin(high, neutral + reach)
    if column == "tap_pos" and (is_tabular := has_tap_table(elements)).any():
        steps = tables["trafo_characteristic_table"].groupby("id_characteristic").step
        extremes = (
            steps.agg(["min", "max"]).reindex(numbers("id_characteristic_table")).to_numpy(float)
        )
        low = np.where(is_tabular, np.fmax(low, extremes[:, 0]), low)
        high = np.where(is_tabular, np.fmin(high, extremes[:, 1]), high)
    return np.column_stack([present, np.minimum(low, present), np.maximum(high, present)])
