"""What the meters of a net can see, and which further ones would make it observable."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..metering.observability import analyse_usable_rows, island_of_node
from ..metering.placement import choose_meters
from ..model.accuracy import USUAL_VOLTAGE_STD
from ..model.metered_network import MeteredNetwork, Scope
from ..model.quantities import Kind, is_voltage
from ..options import Options
from .grid import SIDES, Grid, read_grid, require_net
from .internals import Net
from .labels import as_measurements
from .origin import build_model
from .table import TABLES, Readings, next_index, read_table


class Analysis(NamedTuple):
    """The tables of an `Observability`."""

    unobservable_buses: list[int]
    islands: list[list[int]]
    critical: list[Any]
    suggested_measurements: pd.DataFrame


def analyse(net: Net, options: Options) -> tuple[Analysis, Readings]:
    require_net(net)
    readings = read_table(net, net.get("measurement"), allow_empty=True)
    return _analyse(read_grid(net, phases=readings.phases), readings, options), readings


def _analyse(grid: Grid, present: Readings, options: Options) -> Analysis:
    readings = _with_candidates(grid, present)
    model = build_model(grid, readings, options)
    problem = model.problem(readings.value)
    observable = analyse_usable_rows(model, problem)

    on_offer = np.zeros(len(problem.active), bool)
    on_offer[: len(model.source)] = model.source >= len(present.index)
    is_flow = on_offer & (model.meters.scope == Scope.BRANCH_END)
    branch_of_row = np.where(is_flow, model.meters.target // grid.network.width, -1)
    island = model.on_buses(island_of_node(model, observable, branch_of_row).astype(float))
    island, buses = island[:: grid.phases], model.buses[:: grid.phases]
    islands = [buses[at].tolist() for at in pd.Series(island).groupby(island).indices.values()]
    critical = np.sort(model.source[observable.rank.critical_rows()[: len(model.source)]])
    chosen = np.flatnonzero(choose_meters(model, observable, branch_of_row, on_offer))
    return Analysis(
        unobservable_buses=model.buses_at(observable.unobservable),
        islands=sorted(islands, key=len, reverse=True),
        critical=present.index[critical].tolist(),
        suggested_measurements=_suggestions(grid, model, chosen, present.index),
    )


def _with_candidates(grid: Grid, present: Readings) -> Readings:
    """The net's readings, and after them every meter that might be suggested, without a value."""
    offers: list[tuple] = [("bus", 0, kind) for kind in (Kind.V, Kind.VA)]
    for table, sides in SIDES.items():
        for side in range(3 if len(sides) == 3 else 1):
            offers += [(table, side, Kind.P), (table, side, Kind.Q)]
    offers = [
        (*offer, phase) for offer in offers for phase in (range(3) if grid.phases > 1 else [-1])
    ]
    sizes = [len(grid.net[table]) for table, *_ in offers]
    codes = np.repeat([(TABLES.index(table), *rest) for table, *rest in offers], sizes, axis=0)
    missing = np.full(len(codes), np.nan)
    return replace(
        present,
        table=np.append(present.table, codes[:, 0]),
        side=np.append(present.side, codes[:, 1]),
        phase=np.append(present.phase, codes[:, 3]),
        label=np.append(present.label, codes[:, 3]),
        kind=np.append(present.kind, codes[:, 2]),
        position=np.concatenate([present.position, *map(np.arange, sizes)]),
        value=np.append(present.value, missing),
        std=np.append(present.std, missing),
        scale=np.append(present.scale, np.ones(len(codes))),
        is_pseudo=np.append(present.is_pseudo, np.zeros(len(codes), bool)),
    )


def _suggestions(grid: Grid, model: MeteredNetwork, rows: Ints, taken: pd.Index) -> pd.DataFrame:
    flow_std = model.flow_std[model.function.terminal]
    std = np.where(is_voltage(model.function.kind), USUAL_VOLTAGE_STD, flow_std)
    table = as_measurements(grid, model, rows, "suggested", std)
    return table.set_axis(next_index(taken, len(table)))
