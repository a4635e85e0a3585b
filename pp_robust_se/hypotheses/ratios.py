"""The general error of a branch: an ideal complex ratio at one of its ends.

It says that the branch does not obey its equations, as with a wrong tap, impedance or connection.
A named error is a special case with fewer free values, and so wins wherever it fits.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..bad_data.snapshot import Change, Snapshot
from ..model.metered_network import MeteredNetwork
from ..model.origin import Editor
from ..model.parameters import OfBranch, varied
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.sparse import from_table
from .hypothesis import Hypothesis, Namer, Words
from .offers import Context, Mode, Offer, group_of, padded, where_offered

_TABLES = ("line", "trafo", "trafo3w", "impedance")
_LEAST_DROP = 0.003  # pu; the magnitude of a ratio on the shortest line

LARGER = 3.0  # the size of a rare, large ratio over that of a usual one
ANY_RATIO = "branch"  # the kind of the mode in which both its magnitude and its angle are free
Branch = tuple[str, int]  # a table and an index


@dataclass(frozen=True, kw_only=True)
class FreeRatio(Hypothesis):
    """These `branches` see the voltage of the `bus` times a ratio.

    Its parameters are the log of its magnitude, and its angle.
    """

    kind, is_general, spreads = "unexplained_branch", True, (PRIORS.tap_error, PRIORS.usual_drop)
    bus: int
    branches: tuple[Branch, ...]

    @property
    def form(self) -> Hashable:
        return self.bus, self.branches

    @property
    def blamed(self) -> tuple[Branch, ...]:
        return self.branches if self.parameters[1] else ()  # a split would show in the angle

    @property
    def ratio(self) -> complex:
        return complex(np.exp(complex(*self.parameters)))

    def change(self, snapshot: Snapshot) -> Change:
        model, network = snapshot.model, snapshot.model.function.network
        branches = model.equipment.branches_of_all(self.branches)
        at_bus = network.ends[branches] // network.phases
        at_bus = at_bus == model.node_of_bus[model.buses == self.bus][0] // network.phases
        branches, at_bus = branches[at_bus.any(axis=1)], at_bus[at_bus.any(axis=1)]
        of_ends = (size * at_bus for size in self.parameters)
        values = np.hstack([np.zeros((len(branches), len(OfBranch))), *of_ends])
        admittance = varied(network, branches, values)
        return Change(branches=branches, admittance=admittance, parameters=values)

    def edit(self, net: Editor) -> None:
        net.add_ratio(self.bus, self.branches, self.ratio)

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        return Words(
            f"Check the data and the connections of {subject}",
            f"the readings fit {subject} only with {self.mismatch} between its ends that the "
            "model does not have",
            f"{subject} did not behave as modelled",
        )

    @property
    def mismatch(self) -> str:
        return f"{abs(self.ratio) - 1:+.2%} and {np.degrees(self.parameters[1]):+.2f}°"


def offer(context: Context) -> Iterator[Offer]:
    """A branch has three columns: the magnitude of a ratio at each of its sides, and its angle."""
    model, network = context.model, context.model.function.network
    buses = buses_at_sides(model)
    branches = np.flatnonzero(buses.max(axis=1) >= 0)
    buses, nodes = buses[branches], network.ends[branches, 0]

    def ratio_at(side: int, site: int, fitted: Floats) -> FreeRatio:
        branch = model.equipment.of(branches[site])
        size = float(fitted[side]), float(fitted[2]) * (1 if side == 0 else -1)
        bus = int(buses[site, side])
        return FreeRatio(
            table=branch[0], element=branch[1], bus=bus, branches=(branch,), parameters=size
        )

    # A line cannot change the voltage by much more than the drop of a heavy flow along it.
    is_transformer = np.isin(branches, model.equipment.transformers)
    drop = np.abs(network.series_impedance[branches]) * context.heavy_flow[nodes]
    magnitude = np.where(is_transformer, PRIORS.tap_error, drop.clip(_LEAST_DROP, PRIORS.tap_error))
    # The angle stands at the first side. A meter of a current's angle could tell if it were moved.
    ends = model.current_ends[model.function.reads[Kind.IA]]
    is_pinned = np.isin(branches, ends // network.width)
    modes, cost = [], context.cost
    for side in (0, 1):
        real = magnitude[:, None] * (np.arange(3) == side)
        error, is_there = partial(ratio_at, side), buses[:, side] >= 0
        any_ratio = real + np.array([0.0, 0.0, PRIORS.usual_drop])
        large = any_ratio * np.where(is_transformer[:, None], LARGER, [1.0, 1.0, LARGER])
        of_winding = where_offered(is_there & is_transformer)
        unnamed = cost + PRIORS.unnamed_ratio
        anywhere = where_offered(is_there & ~is_pinned if side else is_there)
        modes += [
            Mode(ANY_RATIO, unnamed, 0.0, any_ratio, error, anywhere),
            Mode(ANY_RATIO, unnamed + PRIORS.rarer_form, 0.0, large, error, anywhere),
            Mode("tap", cost + PRIORS.free_value, 0.0, real, error, of_winding),
        ]
    columns = ratio_columns(context, branches[:, None])
    offer = Offer(nodes, modes, 3, on_parameters=context.on_parameters(*columns))
    yield offer._replace(branches=branches, groups=group_of(branches))


def offer_parallel(context: Context) -> Iterator[Offer]:
    """Parallel transformers may share a wrong ratio, which then drives no flow around them."""
    model, network = context.model, context.model.function.network
    buses = buses_at_sides(model)[:, 0]
    trafos = np.flatnonzero((model.equipment.table == "trafo") & (buses >= 0))
    places = network.ends[trafos, 0] * network.size + network.ends[trafos, -1]
    pairs, counts = np.unique(places, return_counts=True)
    if not (parallel := [trafos[places == each].tolist() for each in pairs[counts > 1]]):
        return

    def ratio_at(site: int, fitted: Floats) -> FreeRatio:
        branches, size = tuple(map(model.equipment.of, parallel[site])), (float(fitted[0]), 0.0)
        (table, element), bus = branches[0], int(buses[parallel[site][0]])
        return FreeRatio(table=table, element=element, bus=bus, branches=branches, parameters=size)

    table = padded(parallel)
    columns = context.on_parameters(ratio_columns(context, table)[0])
    mode = Mode("tap", context.cost + PRIORS.free_value, 0.0, PRIORS.tap_error, ratio_at)
    yield Offer(network.ends[table[:, 0], 0], [mode], on_parameters=columns, branches=table[:, 0])


def ratio_columns(context: Context, branches: Ints) -> list[Ints]:
    """Return the parameters of three columns: the magnitude at each side, and the angle.

    `branches` is sites × n, with −1 for none. The n branches of a site share its ratio.
    """
    ends, parameters = context.model.function.network.end_numbers[branches], context.parameters
    first, second = np.split(ends, 2, axis=2)
    columns = parameters.ratio(first), parameters.ratio(second), parameters.angle(first)
    return [np.where(branches[:, :, None] >= 0, each, -1) for each in columns]


def joint_ratios(context: Context, branches: list[Ints], ratios: list[Floats]) -> sp.csr_array:
    """Return one column for each of these sets of branches. A value of 1 gives each branch of a set
    its three values of the `ratio_columns`."""
    table, phases = padded(branches), context.model.function.network.phases
    amounts = np.zeros((*table.shape, 3))
    amounts[table >= 0] = np.vstack(ratios)
    parameters, flat = np.dstack(ratio_columns(context, table)), (len(table), -1)
    amounts = amounts.repeat(phases, axis=2).reshape(flat)
    return from_table(amounts, parameters.reshape(flat), context.parameters.count)


def ratio_change(snapshot: Snapshot, branches: Ints, ratios: Floats) -> Change:
    """Return the change of these branches by branches × 3 values of the `ratio_columns`."""
    network = snapshot.model.function.network
    by_end = np.pad(ratios, ((0, 0), (0, 1))).repeat(network.phases, axis=1)
    values = np.pad(by_end, ((0, 0), (len(OfBranch), 0)))
    return Change(
        branches=branches, admittance=varied(network, branches, values), parameters=values
    )


def buses_at_sides(model: MeteredNetwork) -> Ints:
    """Return branches × 2: the first bus of each side's node; −1 where no ratio can stand."""
    network = model.function.network
    buses = model.bus_of_node[network.ends[:, :: network.phases]]
    return np.where(np.isin(model.equipment.table, _TABLES)[:, None], buses, -1)
