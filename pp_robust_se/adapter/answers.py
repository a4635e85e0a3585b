"""Beyond pandapower's tables: the flows' uncertainty, and each element's power."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..method.estimate import Estimate
from ..method.flows import flows_of, total_loss
from ..model.sequences import PHASES
from .grid import SIDES
from .internals import Net
from .origin import origin_of
from .ratings import loading_terms, ratings_of
from .results import Tables

UNITS = ("load", "sgen", "gen", "ext_grid", "storage")
_POWERS = pd.Index(["p_mw", "q_mvar"])


class _Branches(NamedTuple):
    """Of one table. The standard deviations are (P, Q, I) × element × side × phase, in pandapower's
    units. Those of the loadings are element × phase, and those of the losses (P, Q) × element."""

    std: Floats
    losses_std: Floats
    loading: Floats
    loading_std: Floats


def answer_tables(estimate: Estimate) -> Tables:
    grid, flows = origin_of(estimate.best.model).grid, flows_of(estimate.best)
    assert estimate.spread is not None
    tables: Tables = {}
    for table in branch_tables(grid.phases):
        tables |= _std_table(grid.net[table].index, table, _branches(estimate, table))
    powers, std = (
        grid.net.sn_mva * flows.of_elements(each).T
        for each in (flows.values, estimate.spread.flows)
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
    for table in branch_tables(phases):
        branches = _Branches(
            np.zeros((3, 0, len(SIDES[table]), phases)), np.zeros((2, 0)), none, none
        )
        tables |= _std_table(net[table].index[:0], table, branches)
    for name, suffix in ((n, s) for n in UNITS if phases == 1 for s in ("_est", "_std_est")):
        tables[f"res_{name}{suffix}"] = pd.DataFrame(
            np.zeros((0, 2)), net[name].index[:0], _POWERS.copy()
        )
    return tables


def branch_tables(phases: int) -> list[str]:
    return [table for table in SIDES if phases == 1 or table != "trafo3w"]


def _branches(estimate: Estimate, table: str) -> _Branches:
    grid, flows = origin_of(estimate.best.model).grid, flows_of(estimate.best)
    assert estimate.spread is not None
    ratings, spread = ratings_of(grid, table), estimate.spread.flows
    entries = ratings.ends + flows.ends * np.arange(3)[:, None, None, None]
    units = np.array([*[np.full(ratings.ends.shape, grid.net.sn_mva)] * 2, ratings.in_ka])
    std = np.where(ratings.ends < 0, 0.0, spread[entries]) * units
    end = ratings.ends.max(axis=(1, 2), initial=-1)
    losses = np.pad(flows.losses(spread), ((0, 0), (0, 1)))[:, end // (2 * grid.phases)]
    return _Branches(std, grid.net.sn_mva * losses, *loadings_of(estimate, table))


def loadings_of(estimate: Estimate, table: str) -> tuple[Floats, Floats]:
    """Return element × phase: the loadings in per cent, and their standard deviations."""
    assert estimate.spread is not None
    flows = flows_of(estimate.best)
    entry, factor = loading_terms(origin_of(estimate.best.model).grid, table, flows)
    with np.errstate(invalid="ignore"):
        loading, std = (
            np.where(entry < 0, 0.0, each[entry]) * factor
            for each in (flows.values, estimate.spread.flows)
        )
    return loading, std


def _std_table(index: pd.Index, table: str, branches: _Branches) -> Tables:
    """Its columns have the names of those in the table of estimates."""
    (p, q, i), (pl, ql), loading, loading_std = branches
    is_by_phase, columns = p.shape[2] > 1, dict[str, Floats]()
    for k, phase in enumerate([f"_{each}" for each in PHASES] if is_by_phase else [""]):
        for n, side in enumerate(SIDES[table]):
            columns |= {f"p{phase}_{side}_mw": p[:, n, k], f"q{phase}_{side}_mvar": q[:, n, k]}
        columns |= {f"i{phase}_{side}_ka": i[:, n, k] for n, side in enumerate(SIDES[table])}
        columns |= {f"i{phase}_ka": i[:, :, k].max(axis=1)} if table == "line" else {}
        columns[f"loading{phase}_percent"] = loading_std[:, k]
    columns["loading_percent"] = loading_std[np.arange(len(index)), loading.argmax(axis=1)]
    columns |= {} if is_by_phase else {"pl_mw": pl, "ql_mvar": ql}
    frame = pd.DataFrame(np.column_stack([*columns.values()]), index.copy(), pd.Index([*columns]))
    return {f"res_{table}{'_3ph' if is_by_phase else ''}_std_est": frame}


def highest_loading(estimate: Estimate) -> float:
    """Return that of any line or transformer, in per cent; NaN if none has a rating."""
    tables = branch_tables(origin_of(estimate.best.model).grid.phases)
    loadings = np.concatenate([loadings_of(estimate, table)[0].ravel() for table in tables])
    return float(np.fmax.reduce(loadings[np.isfinite(loadings)], initial=np.nan))


def total_losses(estimate: Estimate) -> tuple[float, float]:
    """Return the losses of all branches together in MW, and their standard deviation."""
    assert estimate.spread is not None
    model, flows = estimate.best.model, flows_of(estimate.best)
    total = flows.values[total_loss(model, flows) > 0].sum()
    std = estimate.spread.total_loss if np.isfinite(total) else np.nan
    base = origin_of(model).grid.net.sn_mva
    return float(base * total), float(base * std)
