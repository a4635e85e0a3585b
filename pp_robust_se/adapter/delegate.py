"""The algorithms that pandapower itself runs."""

import copy

import numpy as np

from ..arrays import Floats
from ..errors import EstimationError
from ..model.rows import Kind
from ..options import Options
from .grid import SIDES, Grid
from .internals import RESULT_ELEMENTS, Net
from .lookup import metered_values
from .results import ReadingResults, Tables, std_table
from .sites import place_readings
from .table import Readings, tidy_table


def run_in_pandapower(
    grid: Grid, readings: Readings, options: Options, v_start: Floats, delta_start: Floats
) -> tuple[Tables, ReadingResults] | None:
    """Its tables and an account of each reading, or None if it failed. The net is untouched."""
    from pandapower.estimation import StateEstimation

    net, live = grid.net, place_readings(grid, readings)[1]
    account = ReadingResults.before_estimate(grid, readings, live)
    unread = (readings.kind == Kind.IA) | (readings.table > len(SIDES))
    account.skip(unread, f"pandapower's {options.algorithm!r} does not use this kind of reading")
    trial = copy.deepcopy(net)
    used = np.sort(live[~account.skipped[live]])
    trial.measurement = tidy_table(net, readings, used)
    zero, fuse = options.zero_injection, options.fuse_buses_with_bb_switch
    known = ("a", "estimator", "opt_method")
    try:
        outcome = StateEstimation(
            trial, options.tolerance, options.maximum_iterations, options.algorithm
        ).estimate(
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
    except UserWarning as error:
        raise EstimationError(f"pandapower's {options.algorithm!r} says: {error}") from error
    except Exception as error:
        if "not successful" not in str(error):  # how its "opt" reports that it did not converge
            raise
        return None
    if not (outcome["success"] if isinstance(outcome, dict) else outcome):
        return None

    account.value_est[used] = _estimated_values(trial)
    account.residual[:] = readings.value - account.value_est
    names = [f"res_{name}_est" for name in (*RESULT_ELEMENTS, "cluster")]
    tables = {name: trial[name] for name in names if name in trial}
    return tables | {"res_bus_std_est": std_table(net, np.full((len(net.bus), 2), np.nan))}, account


def _estimated_values(net: Net) -> Floats:
    values = np.empty(len(net.measurement))
    keys = net.measurement[["measurement_type", "element_type", "side"]].astype(str)
    for (kind, table, side), rows in keys.groupby(list(keys)).indices.items():
        found = metered_values(net, kind, table, None if table == "bus" else side, "_est")
        values[rows] = found[net.measurement.element.iloc[rows]]
    return values
