"""The general error of a bus: its balance does not hold.

It stands in for a load or a reactor that the model lacks, and two of them for a missing line. Where
every element of a bus has a meter, it is power that none of them counts, such as theft. Where the
bus itself has a meter, it is the same as an error of that meter, and is left to that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Self

import numpy as np

from ..arrays import Floats, Ints
from ..errors import listing
from ..model.metered_network import Role, Scope
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.sparse import starts_of
from .hypothesis import Hypothesis, Namer, Words
from .offers import Context, Mode, Offer, where_offered

# The spreads of P and Q in heavy flows: a small load, a large one, and a reactor or a capacitor.
_SIZES = (0.2, 0.1), (2.0, 1.0), (0.0, 1.0)
_UNMETERED = 1.0, 0.5


@dataclass(frozen=True, kw_only=True)
class FreeInjection(Hypothesis):
    """A bus draws this `power`, in MVA, beyond what the model and its meters account for.

    Attributes:
        stretch: If its elements have meters, the buses that no flow meter parts from it.
        is_placed: False if other buses of that stretch fit as well.
    """

    kind, is_general = "unexplained_injection", True
    power: complex = field(default=0j, compare=False)
    stretch: tuple[int, ...] = field(default=(), compare=False)
    is_placed: bool = field(default=True, compare=False)

    def lasting(self, others: Sequence[Self]) -> Self:
        return self._with(power=complex(np.mean([each.power for each in others])))

    def covers(self, other: Hypothesis) -> bool:
        return isinstance(other, FreeInjection) and other.element in self.stretch

    def spread_out(self) -> Self:
        return self._with(is_placed=False)

    def words(self, name: Namer) -> Words:
        subject = name("bus", self.element)
        if not self.is_placed:
            subject = f"the stretch of bus {listing(self.stretch, 12)} (most likely {subject})"
        size = f"{self.power.real:.3g} MW and {self.power.imag:.3g} Mvar"
        size += " that no meter counts and the model does not have"
        return Words(
            f"Check what is connected to {subject if self.is_placed else 'the feeder'}",
            f"the readings fit {subject} drawing {size}",
            f"{subject} drew about {size}",
        )

    @property
    def sizes(self) -> dict[str, float]:
        return {"p_mw": self.power.real}


def offer(context: Context) -> Iterator[Offer]:
    """Each zero injection of a bus is a column, in heavy flows. Inner nodes are beyond doubt."""
    model, problem, function = context.model, context.snapshot.problem, context.model.function
    is_zero = (model.meters.role == Role.ZERO) & problem.active & problem.exact
    rows = np.flatnonzero(is_zero & (model.bus_of_node[function.terminal] >= 0))
    rows = rows[np.argsort(function.terminal[rows], kind="stable")]
    node, is_q = function.terminal[rows], function.reads[Kind.Q][rows]
    widths = np.unique(node // function.network.phases, return_counts=True)[1]
    starts, heavy = starts_of(widths), context.heavy_flow[node]

    @cache
    def stretches() -> Ints:
        network = function.network
        is_read = problem.active & (model.meters.scope == Scope.BRANCH_END)
        metered = model.meters.target[is_read] // network.width
        return network.parts_joined_by(np.setdiff1d(np.arange(len(network.ends)), metered))

    def injection_at(site: int, fitted: Floats) -> FreeInjection:
        own = slice(starts[site], starts[site + 1])
        drawn = -fitted * (heavy / model.meters.per_unit[rows])[own]
        bus, power = model.bus_of_node[node[starts[site]]], drawn @ np.where(is_q[own], 1j, 1)
        stretch: tuple[int, ...] = ()
        if model.meters.scope[rows[starts[site]]] == Scope.UNMETERED:
            near = model.bus_of_node[stretches() == stretches()[node[starts[site]]]]
            stretch = tuple(np.unique(near[near >= 0]).tolist())
        return FreeInjection(table="bus", element=int(bus), power=complex(power), stretch=stretch)

    cost = context.cost + PRIORS.unnamed_injection
    modes = [Mode("injection", cost, 0.0, np.where(is_q, q, p), injection_at) for p, q in _SIZES]
    if (is_metered := model.meters.scope[rows[starts[:-1]]] == Scope.UNMETERED).any():
        # Customers that no meter counts are common, and they draw power.
        cost, usual = context.cost + PRIORS.unmetered, np.where(is_q, *_UNMETERED[::-1])
        modes += [
            Mode("unmetered", cost, -usual / 2, usual, injection_at, where_offered(is_metered))
        ]
    yield Offer(node[starts[:-1]], modes, widths, context.on_each(rows, heavy))
