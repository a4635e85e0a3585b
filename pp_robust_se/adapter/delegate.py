"""The algorithms that pandapower itself runs."""

import copy
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import EstimationError, listing
from ..findings import Finding
from ..model.quantities import Kind
from ..options import Options
from .grid import SIDES, Grid
from .internals import MODEL_OPTIONS, RESULT_COLUMNS, Net, fitted_injections, model_options
from .lookup import metered_values
from .results import ReadingResults, Tables, std_table
from .sites import place_readings
from .table import Readings, tidy_table
from .zeros import nodes_of, occupied_busbars


def ignored_options(net: Net, options: Options) -> list[Finding]:
    chosen = model_options(net)
    ignored = [name for name in chosen if not np.all(chosen[name] == MODEL_OPTIONS[name])]
    message = (
        f"pandapower's {options.algorithm!r} ignores {listing(ignored)} in net.user_pf_options, so "
        "its model is not the power flow's. Use algorithm='robust', 'wls' or 'lp'."
    )
    return [Finding("model_options", message)] if ignored else []


def run_in_pandapower(
    grid: Grid, readings: Readings, options: Options, v_start: Floats, delta_start: Floats
) -> tuple[Any, tuple[Tables, ReadingResults] | None]:
    """Its solver and, unless it failed, its tables and an account of each reading. The net is
    untouched."""
    from pandapower.estimation import StateEstimation

    net, live = grid.net, place_readings(grid, readings)[1]
    account = ReadingResults.before_estimate(grid, readings, live)
    unread = (readings.kind == Kind.IA) | (readings.table > len(SIDES))
    account.skip(unread, f"pandapower's {options.algorithm!r} does not use this kind of reading")
    if options.fuse_buses_with_bb_switch == "all":
        reason = f"pandapower's {options.algorithm!r} would take it for all the coupled busbars"
        account.skip(_part_of_a_node(grid, readings, ~account.skipped), reason)
    scratch = copy.deepcopy(net)
    used = np.sort(live[~account.skipped[live]])
    scratch.measurement = tidy_table(net, readings, used)
    zero, fuse = options.zero_injection, options.fuse_buses_with_bb_switch
    known = ("a", "estimator", "opt_method")
    limits = (options.tolerance, options.maximum_iterations)
    estimation = StateEstimation(scratch, *limits, options.algorithm, recycle=True)
    try:
        outcome = estimation.estimate(
            *(
                None if np.isnan(start).all() else np.nan_to_num(start, nan=flat)
                for start, flat in ((v_start, 1.0), (delta_start, 0.0))
            ),
            list(zero) if isinstance(zero, tuple) else zero,
            list(fuse) if isinstance(fuse, tuple) else fuse,
            options.algorithm,
            options.debug_mode,
            **{name: value for name, value in options.for_pandapower.items() if name in known},
        )
    except Exception as error:
        if "not successful" in str(error):  # how its "opt" reports that it did not converge
            return estimation.solver, None
        cause = error if isinstance(error, UserWarning) else repr(error)
        raise EstimationError(f"pandapower's {options.algorithm!r} says: {cause}") from error
    if not (outcome["success"] if isinstance(outcome, dict) else outcome):
        return estimation.solver, None

    account.value_est[used] = _estimated_values(scratch)
    node, power = fitted_injections(estimation)
    for kind, drawn in ((Kind.P, power.real), (Kind.Q, power.imag)):
        rows = ~account.skipped & readings.on("bus") & (readings.kind == kind)
        account.value_est[rows] = _busbar_powers(readings, rows, node, drawn)
    account.value_est /= readings.scale
    account.residual[:] = readings.value - account.value_est
    names = [f"res_{name}_est" for name in (*RESULT_COLUMNS, "cluster")]
    tables = {name: scratch[name] for name in names if name in scratch}
    tables["res_bus_std_est"] = std_table(net, np.full((len(net.bus), 2), np.nan))
    return estimation.solver, (tables, account)


def _part_of_a_node(grid: Grid, readings: Readings, usable: Mask) -> Mask:
    """The bus powers in a node that also has a busbar with elements but without such a reading."""
    partial = np.zeros(len(usable), bool)
    for kind in (Kind.P, Kind.Q):
        rows = usable & readings.on("bus") & (readings.kind == kind)
        unmetered = occupied_busbars(grid)
        unmetered[readings.position[rows]] = False
        partial[rows] = nodes_of(grid, unmetered)[grid.node_of_bus[readings.position[rows]]]
    return partial


def _busbar_powers(readings: Readings, rows: Mask, node: Ints, drawn: Floats) -> Floats:
    """Each node's power, divided among its metered busbars as least squares would divide it."""
    busbars, busbar = np.unique(readings.position[rows], return_inverse=True)
    weight = np.maximum((readings.std * readings.scale)[rows], 1e-9) ** -2
    value = (readings.value * readings.scale)[rows]
    variance = 1 / np.bincount(busbar, weight)
    read, node = variance * np.bincount(busbar, weight * value), node[busbars]
    gap = drawn[node] - np.bincount(node, read)[node]
    return (read + gap * variance / np.bincount(node, variance)[node])[busbar]


def _estimated_values(net: Net) -> Floats:
    values = np.empty(len(net.measurement))
    keys = net.measurement[["measurement_type", "element_type", "side"]].astype(str)
    for (kind, table, side), rows in keys.groupby(list(keys)).indices.items():
        found = metered_values(net, kind, table, None if table == "bus" else side, "_est")
        values[rows] = found[net.measurement.element.iloc[rows]]
    return values
