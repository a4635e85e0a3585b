"""Beyond pandapower's tables: the flows' uncertainty, each element's power, and the limits."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..arrays import Floats
from ..method.estimate import Estimate
from ..method.flows import flows_of
from ..model.sequences import PHASES
from ..priors import PRIORS
from .grid import SIDES
from .internals import Net
from .labels import name_of
from .origin import origin_of
from .ratings import loading_terms, ratings_of
from .results import Tables
from .table import read_numbers

UNITS = ("load", "sgen", "gen", "ext_grid", "storage")
_POWERS = pd.Index(["p_mw", "q_mvar"])
_LIKELY = 0.5  # the chance from which the report names a violation


class _Branches(NamedTuple):
    """Of one table. The standard deviations are (P, Q, I) × element × side × phase, in pandapower's
    units, and those of the loadings element × phase."""

    std: Floats
    loading: Floats
    loading_std: Floats


def answer_tables(estimate: Estimate) -> Tables:
    grid, flows = origin_of(estimate.best.model).grid, flows_of(estimate.best)
    assert estimate.spread is not None
    tables: Tables = {}
    for table in _branch_tables(grid.phases):
        tables |= _std_table(grid.net[table].index, table, _branches(estimate, table))
    powers, std = (
        grid.net.sn_mva * flows.split(each)[1].T for each in (flows.values, estimate.spread.flows)
    )
    alive, sign = grid.elements.alive[:, None], grid.elements.sign[:, None]
    for name in UNITS if grid.phases == 1 else ():
        rows, index = grid.elements.table == name, grid.net[name].index
        for suffix, values in (("_est", sign * powers), ("_std_est", std)):
            of_table = np.where(alive[rows], values[rows], 0.0)
            tables[f"res_{name}{suffix}"] = pd.DataFrame(of_table, index.copy(), _POWERS.copy())
    return tables


def no_answers(net: Net, phases: int) -> Tables:
    """Return the same tables without rows."""
    tables, none = dict[str, pd.DataFrame](), np.zeros((0, phases))
    for table in _branch_tables(phases):
        branches = _Branches(np.zeros((3, 0, len(SIDES[table]), phases)), none, none)
        tables |= _std_table(net[table].index[:0], table, branches)
    for name, suffix in ((n, s) for n in UNITS if phases == 1 for s in ("_est", "_std_est")):
        tables[f"res_{name}{suffix}"] = pd.DataFrame(
            np.zeros((0, 2)), net[name].index[:0], _POWERS.copy()
        )
    return tables


def violations_of(estimate: Estimate) -> list[tuple]:
    """Return each limit that may be broken, as a row of a `violation_table`, worst first."""
    best, grid = estimate.best, origin_of(estimate.best.model).grid
    assert estimate.spread is not None
    net, found = grid.net, list[tuple]()
    vm, std = (
        each[:, 1].reshape(-1, grid.phases)
        for each in (best.model.on_buses(best.voltages), estimate.spread.voltages)
    )
    limits = [("bus", "vm{}_pu", vm, std, f"{end}_vm_pu", np.nan) for end in ("min", "max")]
    for table in _branch_tables(grid.phases):
        _, *loading = _branches(estimate, table)
        limits.append(
            (table, "loading{}_percent", loading[0], loading[1], "max_loading_percent", 100.0)
        )
    for table, quantity, value, std, column, usual in limits:
        limit = (
            read_numbers(net[table][column].to_numpy())[0]
            if column in net[table]
            else np.full(len(value), np.nan)
        )
        limit = np.where(np.isnan(limit), usual, limit)
        with np.errstate(invalid="ignore"):
            chance = ndtr(
                (value - limit[:, None]) * (-1 if "min" in column else 1) / (std + 1e-300)
            )
        k, phase = at = np.nonzero(chance >= PRIORS.false_alarm)
        names = np.array([quantity.format(f"_{each}" * (grid.phases > 1)) for each in PHASES])
        columns = (
            net[table].index.to_numpy()[k],
            names[phase],
            value[at],
            std[at],
            limit[k],
            chance[at],
        )
        found += [(table, *row) for row in zip(*(each.tolist() for each in columns), strict=True)]
    return sorted(found, key=severity)


def severity(violation: tuple) -> tuple[float, float]:
    """Return a key that puts the likeliest first and, among sure ones, the furthest beyond."""
    *_, value, _, limit, chance = violation
    return -round(chance, 3), -abs(value / (limit or 1) - 1)


def violation_lines(net: Net, rows: list[tuple], most: int) -> list[str]:
    """Return the likely ones for a report."""
    likely = [row for row in rows if row[-1] >= _LIKELY]
    return [
        f"{name_of(net, table, element)}: {quantity} is {value:.4g} ± {std:.2g}, for a limit of "
        f"{limit:.4g}; broken with a chance of {chance:.0%}"
        for table, element, quantity, value, std, limit, chance in likely[:most]
    ] + [f"{len(likely) - most} more: see the result's `violations`"] * (len(likely) > most)


def _branch_tables(phases: int) -> list[str]:
    return [table for table in SIDES if phases == 1 or table != "trafo3w"]


def _branches(estimate: Estimate, table: str) -> _Branches:
    grid, flows = origin_of(estimate.best.model).grid, flows_of(estimate.best)
    assert estimate.spread is not None
    ratings, spread = ratings_of(grid, table), estimate.spread.flows
    entries = ratings.ends + flows.ends * np.arange(3)[:, None, None, None]
    units = np.array([*[np.full(ratings.ends.shape, grid.net.sn_mva)] * 2, ratings.in_ka])
    std = np.where(ratings.ends < 0, 0.0, spread[entries]) * units
    entry, factor = loading_terms(grid, table, flows)
    with np.errstate(invalid="ignore"):
        loadings = [
            np.where(entry < 0, 0.0, each[entry]) * factor for each in (flows.values, spread)
        ]
    return _Branches(std, *loadings)


def _std_table(index: pd.Index, table: str, branches: _Branches) -> Tables:
    """Its columns have the names of those in the table of estimates."""
    (p, q, i), loading, loading_std = branches
    is_by_phase, columns = p.shape[2] > 1, dict[str, Floats]()
    for k, phase in enumerate([f"_{each}" for each in PHASES] if is_by_phase else [""]):
        for n, side in enumerate(SIDES[table]):
            columns |= {f"p{phase}_{side}_mw": p[:, n, k], f"q{phase}_{side}_mvar": q[:, n, k]}
        columns |= {f"i{phase}_{side}_ka": i[:, n, k] for n, side in enumerate(SIDES[table])}
        columns |= {f"i{phase}_ka": i[:, :, k].max(axis=1)} if table == "line" else {}
        columns[f"loading{phase}_percent"] = loading_std[:, k]
    columns["loading_percent"] = np.take_along_axis(
        loading_std, loading.argmax(axis=1)[:, None], 1
    )[:, 0]
    frame = pd.DataFrame(np.column_stack([*columns.values()]), index.copy(), pd.Index([*columns]))
    return {f"res_{table}{'_3ph' * is_by_phase}_std_est": frame}
