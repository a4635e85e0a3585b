"""The general error of a bus: its balance does not hold.

It stands in for a load or a reactor that the model lacks, and two of them for a missing line. Where
the power of a bus is metered, it is the same as an error of that meter, and is left to that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..arrays import Ints
from ..bad_data.snapshot import Change, Snapshot
from ..model.metered_network import Role
from ..model.quantities import Kind, is_power
from ..priors import PRIORS
from ..solver.residuals import Fit
from .hypothesis import Candidate, Hypothesis, Namer, Words
from .screen import Screen

_LEAST_SPREAD = 30.0  # std_dev of a usual flow meter, for a grid that carries next to nothing


@dataclass(frozen=True, kw_only=True)
class FreeInjection(Hypothesis):
    """An empty bus draws this `power`, in MVA. Its zero injections become vague readings."""

    kind, is_general = "unexplained_injection", True
    power: complex = field(default=0j, compare=False)

    def change(self, snapshot: Snapshot) -> Change:
        model, rows = snapshot.model, _zero_rows(snapshot)
        nodes = model.node_of_bus[model.buses == self.element]
        rows = rows[np.isin(model.function.terminal[rows], nodes)]
        flows = np.abs(snapshot.problem.values[snapshot.readings & is_power(model.function.kind)])
        usual = np.quantile(flows, 0.75) if len(flows) else 0.0
        std = np.maximum(usual, _LEAST_SPREAD * model.flow_std[model.function.terminal[rows]])
        return Change(rows, np.zeros(len(rows)), std, frees=True)

    def as_fitted(self, snapshot: Snapshot, fit: Fit) -> Self:
        model, rows = snapshot.model, self.on(snapshot).rows
        drawn = fit.iterate.point.h[rows] / model.meters.per_unit[rows]
        return self._with(
            power=complex(drawn @ np.where(model.function.reads[Kind.Q][rows], 1j, 1))
        )

    def words(self, name: Namer) -> Words:
        subject, size = name("bus", self.element), f"{self.power.real:.3g} MW and "
        size += f"{self.power.imag:.3g} Mvar"
        return Words(
            f"Check what is connected to {subject}",
            f"the readings fit it drawing {size} that the model does not have",
            f"{subject} drew about {size} that the model does not have",
        )


def propose(screen: Screen) -> Iterator[Candidate]:
    model, rows = screen.model, _zero_rows(screen.snapshot)
    if not len(rows):
        return
    function, phases = model.function, model.function.network.phases
    nodes, case = np.unique(function.terminal[rows] // phases, return_inverse=True)
    table = np.full((len(nodes), 2 * phases), -1)
    table[case, 2 * (function.terminal[rows] % phases) + function.reads[Kind.Q][rows]] = rows
    effects = [screen.of_readings(each[:, None], np.ones((len(nodes), 1))) for each in table.T]
    penalty = screen.penalty + PRIORS.unnamed_injection + 2 * (phases - 1)  # noise saves that
    for passed in screen.test(effects, penalty):
        bus = int(model.bus_of_node[phases * nodes[passed.number]])
        injection = FreeInjection(base_penalty=penalty, table="bus", element=bus)
        yield passed._replace(is_linear=False).candidate(injection)


def _zero_rows(snapshot: Snapshot) -> Ints:
    """Return the zero injections in force at buses. Those of inner nodes are beyond doubt."""
    model, problem = snapshot.model, snapshot.problem
    is_zero = (model.meters.role == Role.ZERO) & problem.active & problem.exact
    return np.flatnonzero(is_zero & (model.bus_of_node[model.function.terminal] >= 0))
