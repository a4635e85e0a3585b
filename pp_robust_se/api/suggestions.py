"""`suggest_meters`: the places at which a meter would narrow the uncertainty most."""

import copy
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..adapter.grid import SIDES, Grid, read_grid, require_net
from ..adapter.internals import Net
from ..adapter.origin import build_model, origin_of
from ..adapter.ratings import ratings_of
from ..adapter.start import start_voltages
from ..adapter.table import Readings, next_index, read_table, tidy_table
from ..errors import WARNING_FILTERS, GridError, MeasurementError, OptionError, listing
from ..findings import Status
from ..metering.ranking import best_places
from ..method.estimator import Estimator
from ..method.explanation import Explanation
from ..method.flows import flows_of, jacobian_of
from ..model.accuracy import USUAL_VOLTAGE_STD
from ..model.sequences import PHASES
from ..options import Options, init_and_options, require_choice
from ..solver.sparse import rows_of


def suggest_meters(
    net: Net,
    count: int,
    *,
    candidates: pd.DataFrame | None = None,
    target: str = "vm_pu",
    **options: Any,
) -> pd.DataFrame:
    """Rank the places at which a further meter removes most uncertainty. The net is not changed.

    Args:
        net: A net that can be estimated, if need be with `pseudo_measurements`.
        count: How many places. One is a voltmeter, or the powers and currents at one site.
        candidates: The meters to choose from, laid out like `net.measurement` but without values.
            By default a voltmeter at each bus, and P and Q on each line and transformer.
        target: "vm_pu" of the buses, or "loading_percent" of the lines and transformers.
        **options: Those of `estimate`.

    Returns:
        Further rows for `net.measurement`, best first, with a value of NaN. `place` counts from 1,
        and `std_left` is the root mean square of the target's std with all places up to it.

    Example:
        suggest_meters(net, 3, target="loading_percent", pseudo_measurements=0.3)
    """
    require_choice("target", target, ("vm_pu", "loading_percent"))
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise OptionError(f"count must be a whole number of places above zero, not {count!r}.")
    init, chosen = init_and_options(options)
    with WARNING_FILTERS:
        require_net(net)
        net, present = copy.copy(net), read_table(net, net.get("measurement"))
        if candidates is None:
            candidates = _usual_candidates(read_grid(net, phases=present.phases), present, chosen)
        offered = _read_candidates(net, candidates)
        given = tidy_table(net, present, np.arange(len(present.index))).assign(
            pseudo=present.is_pseudo
        )
        net["measurement"] = pd.concat([given, offered.assign(pseudo=False)], ignore_index=True)
        readings = read_table(net, net.measurement)
        model = build_model(read_grid(net, phases=readings.phases), readings, chosen)
        start = start_voltages(net, init, init)
    estimate = Estimator(model, chosen, start).estimate(readings.value, with_uncertainty=False)
    if estimate.status is not Status.SUCCESS:
        raise GridError(f"The net has no estimate to improve on. {estimate.message}")

    best = estimate.best
    sites = offered.assign(is_voltage=offered.measurement_type.str.startswith("v"))
    place = sites.groupby(["element_type", "element", "side", "is_voltage"], dropna=False).ngroup()
    rows = best.model.row_of[len(given) :]
    ranked = best_places(
        best.fit.gain, _targets(best, target), rows, np.where(rows < 0, -1, place), count
    )
    pieces = [
        offered[place == k].assign(place=n + 1, std_left=left) for n, (k, left) in enumerate(ranked)
    ]
    table = pd.concat(pieces) if pieces else offered.iloc[:0].assign(place=0, std_left=0.0)
    return table.assign(name="suggested").set_axis(next_index(present.index, len(table)))


def _read_candidates(net: Net, candidates: Any) -> pd.DataFrame:
    """Return the candidates as rows for `net.measurement`, without values."""
    if not isinstance(candidates, pd.DataFrame):
        raise OptionError(
            "candidates must be a DataFrame with the columns measurement_type, element_type, "
            f"element, side and std_dev, not {type(candidates).__name__}."
        )
    if not len(candidates):
        raise OptionError("candidates has no rows. Add some, or leave it out to try every place.")
    candidates = candidates.rename(columns=lambda name: str(name).strip().lower())
    readings = read_table(net, candidates.assign(value=np.nan), what="candidates")
    if len(rows := readings.index[~np.isfinite(readings.std)]):
        raise MeasurementError(
            f"candidates has no finite std_dev in row {listing(rows, 5)}. Give each meter the "
            "accuracy that it would have.",
            rows,
        )
    return tidy_table(net, readings, np.arange(len(candidates)))


def _usual_candidates(grid: Grid, readings: Readings, options: Options) -> pd.DataFrame:
    """Each is as accurate as those that the net has at its voltage level."""
    net, model = grid.net, build_model(grid, readings, options)
    std = pd.Series(net.sn_mva * model.on_buses(model.flow_std)[:: grid.phases], net.bus.index)
    rows: list[tuple] = [("v", "bus", bus, None, USUAL_VOLTAGE_STD) for bus in net.bus.index]
    for table, (side, *_) in SIDES.items():
        at_side = std[net[table][f"{side}_bus"]]
        rows += [
            (kind, table, k, side, usual_std)
            for k, usual_std in zip(net[table].index, at_side, strict=True)
            for kind in "pq"
        ]
    usual = pd.DataFrame(
        rows, columns=["measurement_type", "element_type", "element", "side", "std_dev"]
    ).dropna(subset="std_dev")
    return usual.merge(pd.Series([*PHASES], name="phase"), "cross") if grid.phases > 1 else usual


def _targets(best: Explanation, target: str) -> sp.csr_array:
    """Return the derivatives of the target's entries by the states."""
    model, grid = best.model, origin_of(best.model).grid
    if target == "vm_pu":
        magnitudes = sp.kron(model.function.states.expansion, [[0.0, 1.0]], "csr")
        return rows_of(magnitudes, model.node_of_bus[model.node_of_bus >= 0])
    with WARNING_FILTERS:
        parts = [ratings_of(grid, table) for table in SIDES]
    ends, weights = (np.concatenate([part[k][:, 0].ravel() for part in parts]) for k in (0, 2))
    is_rated = (ends >= 0) & np.isfinite(weights)
    if not is_rated.any():
        raise GridError(
            "The net has no line or transformer in service that has a rating, so it has no "
            "loading_percent. Give the ratings, or aim at vm_pu."
        )
    currents = rows_of(jacobian_of(model, best.x), 2 * flows_of(best).ends + ends[is_rated])
    return sp.csr_array(sp.diags_array(weights[is_rated]) @ currents)
