"""A coupler that is really open, and an open switch or branch that is really closed.

Each is a site. A closed coupler has a free ratio behind it, and an open link a free flow through
it. The other state has other nodes, so such a mode `remodels`: the search only finds it as a rival,
and the net is converted anew for the likeliest of those.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..bad_data.snapshot import Change, Snapshot
from ..errors import listing
from ..model.metered_network import MeteredNetwork, Scope
from ..model.origin import Editor, Links
from ..model.quantities import Kind
from ..priors import PRIORS
from ..solver.sparse import from_table, product, selection, transposed, with_entries
from .hypothesis import Hypothesis, Namer, Together, Words
from .offers import Context, Mode, Offer, interleaved, padded, where_offered
from .open_branches import OpenBranch
from .ratios import FreeRatio

# The other state has no free value in truth. So a site gets back about what its free values cost.
_FORETOLD = -10.0


class Switching(Hypothesis):
    is_editable, remodels, stage = True, True, 0

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return model.origin.edited(self.edit)

    def change(self, snapshot: Snapshot) -> Change:
        return Change()


@dataclass(frozen=True, kw_only=True)
class Opened(Switching, OpenBranch):
    """A coupler is open, or a branch that is the only supply of some buses."""


@dataclass(frozen=True, kw_only=True)
class Closed(Switching):
    """A link is closed.

    Attributes:
        bay: The branch that it switches, if it is a switch in that branch's bay.
        others: The switches that would close the same way, if it is a switch itself.
    """

    kind = "really_closed"
    bay: tuple[str, int] | None = field(default=None, compare=False)
    others: tuple[int, ...] = field(default=(), compare=False)

    def edit(self, net: Editor) -> None:
        net.close(self.table, self.element)

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        where = f", in the bay of {name(*self.bay)}," if self.bay else ""
        statement = f"{subject}{where} is open in the model, but the readings fit it closed"
        if self.others:
            statement += f", or else {listing(name('switch', each) for each in self.others)}"
        return Words(f"Close {subject}", statement, f"{subject}{where} was closed")


class Switchings(Switching, Together):
    """Several links have been switched at once. So it is if a bay has changed to the other busbar,
    if an open point has been moved, or if a line has been closed at both ends."""

    kind = Closed.kind


def offer_couplers(context: Context) -> Iterator[Offer]:
    """The branch ends and the voltmeters behind a coupler see a ratio: its magnitude and angle."""
    model = context.model
    if not model.origin.has_switchgear or not (partings := model.origin.partings):
        return

    def opened(site: int, _: Floats) -> Opened:
        first, *others = partings[site].switches
        return Opened(table="switch", element=first, switches=tuple(others))

    network, count = model.function.network, len(model.buses)
    busbars = network.on_phases(padded([each.busbars for each in partings]))
    at_busbar = np.where(model.meters.scope == Scope.VOLTAGE, model.meters.target, -1)
    rows = product(
        from_table(np.ones(busbars.shape), busbars, count), transposed(selection(at_busbar, count))
    )
    reads = (model.function.reads[kind][rows.indices] for kind in (Kind.V, Kind.VA))
    on_rows = interleaved(*(with_entries(rows, 1.0 * each) for each in reads))

    ends, cost = padded([each.ends for each in partings]), context.cost + PRIORS.switch_or_tap
    mode = Mode("coupler", cost, 0.0, np.array(FreeRatio.spreads), opened, _FORETOLD, remodels=True)
    nodes = network.ends[:, :: network.phases].ravel()[ends[:, 0]]
    yield Offer(nodes, [mode], 2, on_rows, context.on_parameters(*_ratio_at(context, ends)))


def offer_open_links(context: Context) -> Iterator[Offer]:
    """P and Q pass through an open link, counted in heavy flows. If it is a bay's selector switch,
    the bay may have left its other busbar, and then has a ratio too."""
    model, network = context.model, context.model.function.network
    if not model.origin.has_switchgear:
        return
    links = model.origin.links
    gaps = _gaps(model, links)
    chosen = np.flatnonzero(~links.is_closed & (gaps >= 0).all(axis=1) & (np.ptp(gaps, axis=1) > 0))
    if not len(chosen):
        return
    chosen = chosen[np.argsort(~links.is_breaker[chosen], kind="stable")]
    selectors = [_other_selector(links, k) for k in chosen.tolist()]

    # Any switch between the same two nodes would join them alike, so the first stands for all.
    is_switch = links.table[chosen] == "switch"
    places = np.column_stack([np.sort(gaps[chosen]), np.where(is_switch, -1, chosen)])
    _, first, alike = np.unique(places, axis=0, return_index=True, return_inverse=True)
    is_first = where_offered(first[alike] == np.arange(len(chosen)), _FORETOLD)

    def closed(site: int, _: Floats) -> Closed:
        element, *others = links.element[chosen[alike == alike[site]]].tolist()
        return Closed(table=links.table[chosen[site]], element=element, others=(*others,))

    def changed_over(site: int, _: Floats) -> Switchings:
        opened = Opened(table="switch", element=int(links.element[selectors[site][0]]))
        return Switchings.of(
            [Closed(table="switch", element=int(links.element[chosen[site]])), opened]
        )

    nodes = network.on_phases(gaps[chosen])
    columns = [
        each
        for k in range(network.phases)
        for each in _passing(context, nodes[:, k :: network.phases])
    ]
    on_rows = interleaved(*columns, *[sp.csr_array(columns[0].shape)] * 2)
    ends = np.array([[end] for _, end in selectors])
    no_parameters = [np.full_like(ends, -1)] * len(columns)
    on_parameters = context.on_parameters(*no_parameters, *_ratio_at(context, ends))

    cost, flow = context.cost + PRIORS.switch_or_tap, np.array([1.0, 0.5] * network.phases + [0, 0])
    with_ratio = flow + np.pad(FreeRatio.spreads, (len(columns), 0))
    is_selector = where_offered(np.array([other >= 0 for other, _ in selectors]), _FORETOLD)
    remodelling = partial(Mode, "closed link", remodels=True)
    modes = [
        remodelling(cost, 0.0, flow, closed, is_first),
        remodelling(cost + PRIORS.rarer_form, 0.0, with_ratio, changed_over, is_selector),
    ]
    yield Offer(nodes[:, 0], modes, len(flow), on_rows, on_parameters)


def _passing(context: Context, nodes: Ints) -> list[sp.csr_array]:
    """Return sites × rows for a heavy P from one of two nodes to the other, and then for a Q."""
    function, by_place = context.model.function, context.model.incidence.by_place
    flows = np.outer(context.heavy_flow[nodes[:, 0]], [1.0, -1.0])
    drawn = from_table(flows, function.network.ends.size + nodes, by_place.shape[0])
    rows = product(drawn, by_place)
    if function.sums is not None:
        rows = product(rows, transposed(function.sums))
    return [
        with_entries(rows, rows.data * function.reads[k][rows.indices]) for k in (Kind.P, Kind.Q)
    ]


def _ratio_at(context: Context, ends: Ints) -> list[Ints]:
    """Return the parameters of a ratio's magnitude and angle, for sites × balanced ends."""
    ends, parameters = context.model.function.network.on_phases(ends), context.parameters
    return [np.where(ends >= 0, of(ends), -1) for of in (parameters.ratio, parameters.angle)]


def _gaps(model: MeteredNetwork, links: Links) -> Ints:
    """Return links × 2: the nodes that each would join, in the balanced network.

    A branch that is open at one end is in the model, and has a node of its own at that end.
    """
    network = model.function.network
    of_ends = network.ends[:, :: network.phases].ravel() // network.phases
    reached = np.append(of_ends, [-1, -1])[links.ends]
    side = (reached[:, 0] == links.nodes[:, 0])[:, None] * 1
    at_open_end = np.hstack([np.take_along_axis(each, side, 1) for each in (links.nodes, reached)])
    return np.where((links.ends >= 0).all(axis=1, keepdims=True), at_open_end, links.nodes)


def _other_selector(links: Links, k: int) -> tuple[int, int]:
    """Return the one closed switch that a bay has beside this open one, and the end of the bay's
    branch if that is at the same busbar. Either is −1 if there is none."""
    for busbar in links.busbars[k] if links.table[k] == "switch" else ():
        is_here = links.is_closed[:, None] & (links.busbars == busbar)
        others = np.flatnonzero(is_here.any(axis=1) & (links.table == "switch"))
        if len(others) == 1:
            return int(others[0]), int(links.ends[is_here].max())
    return -1, -1
