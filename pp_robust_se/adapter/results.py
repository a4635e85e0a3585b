"""The result tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Complexes, Floats, Ints, Mask, Texts
from ..metering.observability import undetermined_busbars
from ..method.estimate import Estimate
from ..model.equipment import Shunts
from ..model.quantities import is_flow
from .coupler_flows import IN_A_RING, rows_in_rings, write_flows
from .grid import SIDES, Grid
from .internals import Net
from .lookup import positions_in
from .table import Readings

Tables = dict[str, pd.DataFrame]
_VOLTAGE_COLUMNS = pd.Index(["vm_pu", "va_degree"])
_SHUNT_COLUMNS = pd.Index(["p_mw", "q_mvar", "vm_pu"])


@dataclass
class ReadingResults:
    """The columns of res_measurement_est, one entry for each row of net.measurement."""

    value_est: Floats
    residual: Floats
    normalized_residual: Floats
    bad: Mask
    skipped: Mask
    critical: Mask
    ambiguity_group: Ints
    reason: Texts
    detectable_error: Floats
    probability: Floats

    @classmethod
    def blank(cls, count: int) -> "ReadingResults":
        return cls(
            value_est=np.full(count, np.nan),
            residual=np.full(count, np.nan),
            normalized_residual=np.full(count, np.nan),
            bad=np.zeros(count, bool),
            skipped=np.zeros(count, bool),
            critical=np.zeros(count, bool),
            ambiguity_group=np.full(count, -1),
            reason=np.full(count, "", object),
            detectable_error=np.full(count, np.nan),
            probability=np.full(count, np.nan),
        )

    @classmethod
    def before_estimate(cls, grid: Grid, readings: Readings, live: Ints) -> "ReadingResults":
        """With the readings settled that have no numbers, or are not among the `live` ones."""
        results = cls.blank(len(readings.value))
        results.skip(~np.isfinite(readings.value), "value is NaN or infinite")
        results.skip(~np.isfinite(readings.std), "std_dev is NaN or infinite")
        results.skip(rows_in_rings(grid, readings), IN_A_RING)
        dead = ~results.skipped
        dead[live] = False

        # A branch that is in service but unsupplied has a flow like any other, and it is zero.
        agrees = dead & is_flow(readings.kind) & (np.abs(readings.value) <= 3 * readings.std)
        idle = np.zeros(len(dead), bool)
        for table in SIDES if agrees.any() else ():
            rows = agrees & readings.on(table)
            idle[rows] = grid.net[table].in_service.to_numpy(bool)[readings.position[rows]]
        idle |= agrees & readings.on("switch")
        results.value_est[idle], results.residual[idle] = 0.0, readings.value[idle]
        size = np.abs(readings.value[idle])
        results.normalized_residual[idle] = size / np.where(size > 0, readings.std[idle], 1.0)
        results.skip(dead & ~idle, "element is out of service or not supplied")
        return results

    def skip(self, rows: Mask | Ints, reason: str) -> None:
        """A row keeps the first reason that it is given."""
        rows = np.arange(len(self.skipped))[rows]
        rows = rows[~self.skipped[rows]]
        self.skipped[rows], self.reason[rows] = True, reason

    def table(self, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(vars(self), index=index.copy(), copy=False)


def state_tables(grid: Grid, estimate: Estimate) -> Tables:
    """pandapower's tables."""
    net, model, elements = grid.net, estimate.best.model, grid.elements
    vm = model.on_buses(np.abs(estimate.phasors))
    shunt_power, at_busbars = _shunt_powers(grid, model.shunts), np.zeros(len(vm), complex)
    np.add.at(at_busbars, elements.busbar, shunt_power)
    drawn = estimate.busbar_powers + at_busbars * vm**2
    drawn = net.sn_mva * np.where(grid.node_of_bus < 0, 0, drawn).view(float).reshape(-1, 2)
    drawn += undetermined_busbars(model, estimate.best.snapshot.observable)  # NaN, or else 0
    tables = grid.conversion.result_tables(estimate.network, estimate.phasors, drawn)
    if len(net.switch):
        write_flows(tables["res_switch_est"], grid, estimate.network, estimate.phasors, drawn)
    if estimate.network.end_ratios is not None:
        _move_behind_ratios(tables["res_line_est"], grid, estimate.network.end_ratios)

    if len(net.shunt):
        shunts = elements.table == "shunt"
        at_shunt = vm[elements.busbar[shunts]]
        power = np.where(shunt_power[shunts] != 0, shunt_power[shunts] * at_shunt**2, 0)
        columns = np.column_stack([(net.sn_mva * power).view(float).reshape(-1, 2), at_shunt])
        tables["res_shunt_est"] = pd.DataFrame(columns, net.shunt.index, _SHUNT_COLUMNS.copy())
    return tables


def _move_behind_ratios(lines: pd.DataFrame, grid: Grid, end_ratios: Complexes) -> None:
    """Give each line the voltages and the currents of its own ends, as on a second busbar."""
    ratios = np.vstack([end_ratios, np.ones(2)])[grid.conversion.branches["line"]]
    for side, ratio in zip(SIDES["line"], ratios.T, strict=True):
        lines[f"vm_{side}_pu"] *= np.abs(ratio)
        lines[f"va_{side}_degree"] += np.angle(ratio, deg=True)
        lines[f"i_{side}_ka"] /= np.abs(ratio)
    larger = np.maximum(lines.i_from_ka, lines.i_to_ka)
    lines["loading_percent"] *= (larger / lines.i_ka).fillna(1.0)
    lines["i_ka"] = larger


def _shunt_powers(grid: Grid, shunts: Shunts) -> Complexes:
    """Return what each element's constant admittance draws at 1 pu, with the shunts as found."""
    power = grid.elements.shunt_power.copy()
    if len(shunts.element):
        position = positions_in(grid.net.shunt.index, shunts.element)
        power[grid.elements.first["shunt"] + position] = shunts.step * shunts.admittance.conj()
    return power


def std_table(net: Net, std: Floats) -> pd.DataFrame:
    """res_bus_std_est, from buses × (angle, magnitude)."""
    index = net.bus.index if len(std) else net.bus.index[:0]
    return pd.DataFrame(std[:, ::-1] * [1, 180 / np.pi], index.copy(), _VOLTAGE_COLUMNS.copy())
