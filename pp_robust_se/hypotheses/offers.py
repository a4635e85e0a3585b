"""How a family of errors describes itself to the search: as an offer of sites and their modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints, Mask
from ..bad_data.snapshot import Snapshot
from ..bad_data.statistics import automatic_threshold
from ..model.metered_network import MeteredNetwork
from ..model.parameters import Parameters
from ..model.quantities import Kind, is_power
from ..priors import PRIORS
from ..solver.sparse import from_layout, from_table, rows_of, stacked
from .hypothesis import Hypothesis

NOT_OFFERED = np.inf  # the `extra` cost of a mode at a site that cannot have it
FEWEST_OF_A_STATION, MOST_OF_A_STATION = 3, 80  # readings; the work grows with their cube
_LEAST_HEAVY_FLOW = 30.0  # std_dev of a usual flow meter, for a grid that carries next to nothing


class Mode(NamedTuple):
    """One thing that each site of an offer may be doing.

    Attributes:
        kind: All modes of one kind share a rate, which a snapshot with many of them raises.
        cost: −2 log of its prior odds, in a snapshot that shows no other error of its kind.
        mean, spread: The Gaussian prior of each column's value. They are broadcast to sites ×
            columns or, if the sites differ in width, to the columns.
        error: Gives the hypothesis from the number of a site in the offer and its fitted values.
            A mode without one only says that a reading is bad.
        extra: A further cost for each site, whatever the rate.
        is_first: Whether the search begins with its sites in this mode.
        remodels: Whether it needs another model. It is then never adopted, but may be a rival.
    """

    kind: str
    cost: float
    mean: Floats | float = 0.0
    spread: Floats | float = 0.0
    error: Callable[[int, Floats], Hypothesis | None] | None = None
    extra: Floats | float = 0.0
    is_first: bool = False
    remodels: bool = False


SOUND = Mode("sound", 0.0)


class Offer(NamedTuple):
    """Sites that have the same modes.

    Attributes:
        nodes: Where each site is; −1 for one that spans the grid.
        modes: The errors. The `sound` mode goes before them.
        widths: How many columns each site has.
        on_rows: Columns × rows, with what a value of 1 adds to each reading, per unit.
        on_parameters: Columns × parameters, with what a value of 1 adds to each `Parameters`.
        watched: Columns × branch ends. A column with entries stands for a flow that an error holds
            at zero: the real part of their product with the power into those ends.
        branches: The branch that is suspect if a site is.
        groups: Sites with the same number exclude each other, also across offers.
        among: Of how many possible sites these are a part, if they are not all.
        cuts: Sites × branches, if each site is a cut: the `signs` of `Cuts`.
    """

    nodes: Ints
    modes: Sequence[Mode]
    widths: Ints | int = 1
    on_rows: sp.csr_array | None = None
    on_parameters: sp.csr_array | None = None
    watched: sp.csr_array | None = None
    sound: Mode = SOUND
    branches: Ints | int = -1
    groups: Ints | int = -1
    among: int = 0
    cuts: sp.csr_array | None = None


class Suspects(NamedTuple):
    """The branches that deserve a closer look `now`, and those among them that had one `before`."""

    now: Mask
    before: Mask

    @property
    def new(self) -> Ints:
        return np.flatnonzero(self.now & ~self.before)


@dataclass(frozen=True, eq=False)
class Context:
    """What a family needs to make its offers. `gross_size` is that of a gross error, in std_dev."""

    snapshot: Snapshot
    threshold: float
    gross_size: float = PRIORS.gross_error

    @property
    def model(self) -> MeteredNetwork:
        return self.snapshot.model

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(self.model)

    @cached_property
    def cost(self) -> float:
        """The cost from which each kind of error counts. It grows with the number of readings, so
        that a clean snapshot of any size seldom gets a finding. A low threshold leaves it alone."""
        automatic = automatic_threshold(int(self.snapshot.readings.sum()))
        return min(max(self.threshold**2, automatic**2, PRIORS.least_cost), 1e12)

    @cached_property
    def heavy_flow(self) -> Floats:
        """For each node, a power that a well-loaded branch of its voltage level carries."""
        snapshot, function = self.snapshot.as_read, self.model.function
        rows = snapshot.problem.noisy & is_power(function.kind) & ~snapshot.prior.impossible
        rows &= np.abs(snapshot.prior.value) > PRIORS.remarkable
        sizes, base_kv = np.abs(snapshot.problem.values[rows]), function.network.base_kv
        level, heavy = base_kv[function.terminal[rows]], np.zeros(len(base_kv))
        for kv in np.unique(level):
            heavy[base_kv == kv] = np.quantile(sizes[level == kv], 0.75)
        if heavy.any():  # a level whose meters all read zero is like the lightest other one
            heavy[heavy == 0] = heavy[heavy > 0].min()
        return np.maximum(heavy, _LEAST_HEAVY_FLOW * self.model.flow_std)

    @cached_property
    def in_dead_station(self) -> Mask:
        """The nodes where a voltmeter reads zero, and so do all the other meters of the station."""
        snapshot, function = self.snapshot.as_read, self.model.function
        station = function.terminal[snapshot.readings] // function.network.phases
        count = partial(np.bincount, station, minlength=function.network.size)
        is_zero = np.abs(snapshot.prior.value[snapshot.readings]) < 1
        is_dead = (count(~is_zero) == 0) & (count(function.reads[Kind.V][snapshot.readings]) > 0)
        is_dead &= (count() >= FEWEST_OF_A_STATION) & (count() <= MOST_OF_A_STATION)
        return is_dead[np.arange(function.network.size) // function.network.phases]

    @cached_property
    def largest_error(self) -> Floats:
        """For each row, the most by which a reading of an element's power can be off, in std_dev.

        A plant of 6 kW whose meter reads zero does not consume 150 kW. Any other row has inf.
        """
        problem, rating = self.snapshot.problem, self.model.meters.rating
        is_known = (rating > 0) & is_power(self.model.function.kind)
        largest = np.maximum((rating + np.abs(problem.values)) / problem.std, PRIORS.remarkable)
        return np.where(is_known, largest, np.inf)

    def on_each(self, rows: Ints, sizes: Floats) -> sp.csr_array:
        """Return one column for each of these rows, with this size per unit."""
        return from_layout(sizes, rows, np.arange(len(rows) + 1), len(self.model.std))

    def on_parameters(self, *columns: Ints) -> sp.csr_array:
        """Return the columns of sites, site by site. Each argument gives every site one column.

        An argument is sites × n, and its column adds up those n parameters. −1 is no parameter.
        """
        tables = [
            each.reshape(len(each), -1) if len(each) else each.reshape(0, 1) for each in columns
        ]
        count = self.parameters.count
        return interleaved(*(from_table(np.ones(each.shape), each, count) for each in tables))


def interleaved(*matrices: sp.csr_array) -> sp.csr_array:
    """Return the first row of each matrix, then the second row of each, and so on."""
    if len(matrices) == 1:
        return matrices[0]
    count = matrices[0].shape[0]
    order = np.arange(count)[:, None] + count * np.arange(len(matrices))
    return rows_of(stacked([*matrices]), order.ravel())


def group_of(branches: Ints) -> Ints:
    """Return the group of errors in the data of each branch, of which it has one at most."""
    return -2 - branches


def where_offered(is_possible: Mask, extra: Floats | float = 0.0) -> Floats:
    return np.where(is_possible, extra, NOT_OFFERED)


def padded(lists: Sequence[Sequence[int] | Ints]) -> Ints:
    """Return these lists as the rows of a table, filled up with −1."""
    table = np.full((len(lists), max(map(len, lists))), -1)
    for row, numbers in zip(table, lists, strict=True):
        row[: len(numbers)] = numbers
    return table
