"""The limits of voltages and loadings that an estimate may break."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from ..arrays import Floats
from ..method.estimate import Estimate
from ..model.sequences import PHASES
from ..priors import PRIORS
from ..report.limits import Violation
from .answers import branch_tables, loadings_of
from .grid import SIDES
from .internals import Net
from .origin import origin_of
from .results import Tables
from .table import read_numbers

# For each table: its quantity, its columns of limits, and the limit where those are blank.
_LIMITS = {
    "bus": ("vm{}_pu", ("min_vm_pu", "max_vm_pu"), np.nan),
    **dict.fromkeys(SIDES, ("loading{}_percent", ("max_loading_percent",), 100.0)),
}


def violations_of(estimate: Estimate) -> list[Violation]:
    """Return each limit that may be broken, as a row of a `violation_table`, worst first."""
    best, grid = estimate.best, origin_of(estimate.best.model).grid
    assert estimate.spread is not None
    vm, std = (
        each[:, 1].reshape(-1, grid.phases)
        for each in (best.model.on_buses(best.voltages), estimate.spread.voltages)
    )
    found = [*_broken(grid.net, "bus", vm, std)]
    for table in branch_tables(grid.phases):
        found += _broken(grid.net, table, *loadings_of(estimate, table))
    return sorted(found, key=_severity)


def violations_in(net: Net, tables: Tables) -> list[Violation]:
    """Return the same for pandapower's own tables. They state no uncertainty, so a limit is listed
    if the value is beyond it, and the std and the probability are NaN."""
    found = list[Violation]()
    for table, (quantity, *_) in _LIMITS.items():
        if len(net[table]):
            results = tables[f"res_{table}_est"].reindex(net[table].index)
            value = results[[quantity.format("")]].to_numpy(float)
            if table == "line":  # with a rating of zero, even a dead line has an infinite loading
                value = np.where(results[["i_ka"]] > 0, value, np.nan)
            found += _broken(net, table, value, None)
    return sorted(found, key=_severity)


def _severity(violation: Violation) -> tuple[float, float]:
    """Return a key that puts the likeliest first and, among sure ones, the furthest beyond."""
    *_, value, _, limit, chance = violation
    return -1.0 if np.isnan(chance) else -round(chance, 3), -abs(value / (limit or 1) - 1)


def _broken(net: Net, table: str, value: Floats, std: Floats | None) -> Iterator[Violation]:
    """Yield the violations of one table. The values and their std are element × phase."""
    (quantity, columns, usual), rows = _LIMITS[table], net[table]
    names = np.array([quantity.format(f"_{each}" if value.shape[1] > 1 else "") for each in PHASES])
    for column in columns:
        limit = read_numbers(rows[column].to_numpy())[0] if column in rows else np.nan
        limit = np.where(np.isnan(limit), np.full(len(rows), usual), limit)
        with np.errstate(invalid="ignore"):
            excess = (value - limit[:, None]) * (-1 if column.startswith("min") else 1)
            if std is None:
                stated = chance = np.full(value.shape, np.nan)
                is_listed = excess > 0
            else:  # an infinite loading has an infinite std too, and is a sure violation
                stated = std
                chance = ndtr(np.where(np.isinf(excess), excess, excess / (std + 1e-300)))
                is_listed = chance >= PRIORS.false_alarm
        k, phase = at = np.nonzero(is_listed)
        cells = (
            rows.index.to_numpy()[k],
            names[phase],
            value[at],
            stated[at],
            limit[k],
            chance[at],
        )
        yield from (
            Violation(table, *row) for row in zip(*(each.tolist() for each in cells), strict=True)
        )
