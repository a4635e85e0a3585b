"""The general error of a bus: its balance does not hold.

It stands in for a load or a reactor that the model lacks, and two of them for a missing line. Where
the power of a bus is metered, it is the same as an error of that meter, and is left to that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats
from ..model.metered_network import Role
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.sparse import starts_of
from .hypothesis import Hypothesis, Namer, Words
from .offers import Context, Mode, Offer

# The spreads of P and Q in heavy flows: a small load, a large one, and a reactor or a capacitor.
_SIZES = (0.2, 0.1), (2.0, 1.0), (0.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class FreeInjection(Hypothesis):
    """An empty bus draws this `power`, in MVA."""

    kind, is_general = "unexplained_injection", True
    power: complex = field(default=0j, compare=False)

    def words(self, name: Namer) -> Words:
        subject, size = name("bus", self.element), f"{self.power.real:.3g} MW and "
        size += f"{self.power.imag:.3g} Mvar"
        return Words(
            f"Check what is connected to {subject}",
            f"the readings fit it drawing {size} that the model does not have",
            f"{subject} drew about {size} that the model does not have",
        )


def offer(context: Context) -> Iterator[Offer]:
    """Each zero injection of a bus is a column, in heavy flows. Inner nodes are beyond doubt."""
    model, problem, function = context.model, context.snapshot.problem, context.model.function
    is_zero = (model.meters.role == Role.ZERO) & problem.active & problem.exact
    rows = np.flatnonzero(is_zero & (model.bus_of_node[function.terminal] >= 0))
    rows = rows[np.argsort(function.terminal[rows], kind="stable")]
    node, is_q = function.terminal[rows], function.reads[Kind.Q][rows]
    widths = np.unique(node // function.network.phases, return_counts=True)[1]
    starts, heavy = starts_of(widths), context.heavy_flow[node]

    def injection_at(site: int, fitted: Floats) -> FreeInjection:
        own = slice(starts[site], starts[site + 1])
        drawn = -fitted * (heavy / model.meters.per_unit[rows])[own]
        bus, power = model.bus_of_node[node[starts[site]]], drawn @ np.where(is_q[own], 1j, 1)
        return FreeInjection(table="bus", element=int(bus), power=complex(power))

    cost = context.cost + PRIORS.unnamed_injection
    modes = [Mode("injection", cost, 0.0, np.where(is_q, q, p), injection_at) for p, q in _SIZES]
    yield Offer(node[starts[:-1]], modes, widths, context.on_each(rows, heavy))
