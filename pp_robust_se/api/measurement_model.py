"""The model behind an estimate, for those who want to work with h(x) themselves."""

from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..adapter.labels import ROLES, row_labels
from ..adapter.origin import origin_of
from ..arrays import Floats
from ..errors import OptionError
from ..model.metered_network import MeteredNetwork, Role
from ..solver.problem import Problem


class MeasurementModel:
    """y = h(x) + noise for the rows in use, in per unit and radians. Get it from `StateEstimation`.

    The readings come first, in the order of `net.measurement`; pseudo-measurements and zero
    injections follow.

    Attributes:
        x: The estimate, or the no-load start if there is none yet.
        y: The value of each row.
        std_dev: Its standard deviation; 0 for an exact row.
    """

    def __init__(self, model: MeteredNetwork, problem: Problem, state: Floats) -> None:
        self._grid, self._index = origin_of(model).grid, origin_of(model).readings.index
        self._model, self._state = model, state
        order = np.r_[np.argsort(model.source), len(model.source) : len(problem.active)]
        self._rows, self._free = order[problem.active[order]], ~problem.pinned
        self.x: Floats = state[self._free]
        self.y: Floats = problem.values[self._rows]
        self.std_dev: Floats = np.where(problem.exact, 0.0, problem.std)[self._rows]

    def h(self, x: ArrayLike | None = None) -> Floats:
        """What each row reads in the state x, by default the estimate."""
        return self._model.function.evaluate(self._full(x))[self._rows]

    def jacobian(self, x: ArrayLike | None = None) -> sp.csr_array:
        """The derivatives of h: `rows` × `columns`."""
        return self._model.function.jacobian(self._full(x))[self._rows][:, self._free]

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Each row's role, its index in `net.measurement` if it has one, and where it measures."""
        model = self._model
        table = row_labels(self._grid, model, self._rows)
        labels = np.full(len(model.std), None, object)
        labels[: len(model.source)] = self._index[model.source]
        table.insert(0, "measurement", labels[self._rows])
        roles = np.where(model.meters.is_pseudo & model.is_reading, Role.PSEUDO, model.meters.role)[
            self._rows
        ]
        table.insert(0, "role", [ROLES[role] for role in roles])
        return table

    @cached_property
    def columns(self) -> pd.DataFrame:
        """Each state's quantity and bus. It is −1 for inner nodes, and for all but voltages."""
        states = self._model.function.states
        blocks = np.arange(len(states.parent))
        of_grid = [["va", "vm"], ["va_drop", "vm_drop"], ["p_share", "q_share"]]
        names = np.array([*of_grid, ["p_common", "q_common"], ["log_impedance", ""]])
        sort = np.where(blocks >= states.nodes, 2, states.parent != blocks)
        sort[states.nodes + self._model.division.shares :] = 3
        if impedances := self._model.function.impedances:
            sort[impedances.first_block :] = 4
        bus = np.append(self._model.bus_of_node, np.full(len(blocks) - states.nodes, -1))
        columns = {"quantity": names[sort].ravel(), "bus": np.repeat(bus, 2)}
        return pd.DataFrame(columns)[self._free].reset_index(drop=True)

    def _full(self, x: ArrayLike | None) -> Floats:
        state = self._state.copy()
        if x is not None:
            if np.shape(x) != self.x.shape:
                raise OptionError(f"x must hold {len(self.x)} states, not {np.shape(x)}.")
            state[self._free] = x
        return state
