"""The last powers of the buses, as pseudo-measurements for the next snapshot.

Loads drift like a random walk. So the variance of a last power grows in step with the time, at a
rate that `drift` learns. The model has a row for P and Q of each node, and one for the
voltage of each slack, which holds the level of all voltages.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..model.metered_network import MeteredNetwork, Role
from ..model.quantities import Kind
from ..solver.problem import Problem


class LastPowers(NamedTuple):
    """One entry for each row, per unit and in the order of their `keys`.

    Attributes:
        size: The apparent power, to which the drift is in proportion.
        rate: The variance that a second adds, over the square of the size.
        seconds: The time since the powers were estimated.
    """

    keys: Ints
    value: Floats
    variance: Floats
    size: Floats
    rate: Floats
    seconds: float = 0.0

    @property
    def drift(self) -> Floats:
        return self.rate * self.size**2 * self.seconds

    def given_to(self, model: MeteredNetwork, problem: Problem) -> Problem:
        """Return the problem in which the rows of the known nodes have their last values."""
        rows, own = self._matched(model)
        values, std, active = problem.values.copy(), problem.std.copy(), problem.active.copy()
        values[rows], active[rows] = self.value[own], True
        std[rows] = np.sqrt(self.variance + self.drift)[own]
        return replace(problem, values=values, std=std, active=active)

    def _matched(self, model: MeteredNetwork) -> tuple[Ints, Ints]:
        rows, keys = last_rows_of(model)
        _, of_rows, own = np.intersect1d(keys, self.keys, return_indices=True)
        return rows[of_rows], own


def last_rows_of(model: MeteredNetwork) -> tuple[Ints, Ints]:
    """Return the rows for the last values, and a key that finds each in the next snapshot.

    A key changes when buses join or leave its node, since the last power then no longer holds.
    """
    rows = np.flatnonzero(model.meters.role == Role.LAST)
    node, count = model.function.terminal[rows], len(model.buses)
    busbars = np.bincount(model.node_of_bus + 1)[node + 1]
    key_of_node = model.bus_of_node[node] * (count + 1) + busbars
    return rows, key_of_node * len(Kind) + model.function.kind[rows]
