"""Switches in the wrong state that change the set of nodes, or what is supplied.

Another set of nodes is another model, so each is tested on a switched copy of the net.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Mask
from ..bad_data.snapshot import Change, Snapshot
from ..errors import listing
from ..model.metered_network import MeteredNetwork
from ..model.origin import Editor, Links
from ..model.quantities import Kind, is_flow
from ..priors import PRIORS
from .hypothesis import Candidate, Hypothesis, Namer, Together, Words
from .open_branches import OpenBranch, idling
from .screen import Screen

_SEVERAL = 3  # failed voltmeters
_MOST_TRIED = 5  # at a time, since each takes a new conversion of the net


class Switching(Hypothesis):
    is_editable, remodels, stage = True, True, 0

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        return model.origin.edited(self.edit)

    def change(self, snapshot: Snapshot) -> Change:
        return Change()


@dataclass(frozen=True, kw_only=True)
class Opened(Switching, OpenBranch):
    """A coupler is open, or a branch that is the only supply of some buses."""


class Closed(Switching):
    kind = "really_closed"

    def edit(self, net: Editor) -> None:
        net.close(self.table, self.element)

    def words(self, name: Namer) -> Words:
        subject = name(self.table, self.element)
        statement = f"{subject} is open in the model, but the readings fit it closed"
        return Words(f"Close {subject}", statement, f"{subject} was closed")


class ChangedOver(Switching, Together):
    """One link is closed in place of another: a bay is on the other busbar, or an open point has
    been moved."""

    kind = Closed.kind


@dataclass(frozen=True, kw_only=True)
class NoSlack(Switching):
    """Islands that read alive feed themselves, from these `buses`. That takes no error at all."""

    kind, is_applicable, is_editable = "no_slack", False, False
    buses: tuple[int, ...]

    def edit(self, net: Editor) -> None:
        for bus in self.buses:
            net.add_slack(bus)

    def words(self, name: Namer) -> Words:
        places = listing(name("bus", bus) for bus in self.buses)
        statement = "that island has live readings and generation, but no slack, so no estimate"
        return Words(f"Set slack=True on a gen at {places}, or add an ext_grid", statement)


def propose(screen: Screen) -> Iterator[Candidate]:
    model, origin, snapshot = screen.model, screen.model.origin, screen.snapshot
    no_voltage = _without_voltage(screen)
    if (
        screen.has_failed
        or not screen.is_suspicious
        or not (origin.has_switchgear or no_voltage.any())
    ):
        return
    links, live = origin.links, snapshot.live_on_dead(screen.threshold)
    live_busbars, live_links = origin.places_of(live)
    if live.any():
        reached = np.isin(np.arange(len(live_busbars)), links.busbars[live_links])
        if buses := origin.islands_without_slack(live_busbars | reached):
            yield Candidate(NoSlack(buses=tuple(buses)), np.inf)

    dead = model.meters.target[no_voltage] // model.function.network.phases
    at_edge = _at_edge(links, np.isin(np.arange(len(live_busbars)), dead), live_busbars, live_links)
    branch = (
        links.ends[:, 0] // 2
    )  # a dead voltmeter alone opens no branch that could not cut it off
    if len(cut := np.flatnonzero(at_edge & links.is_closed & (branch >= 0))):
        at_edge[cut], cut = (
            False,
            cut[~_carries_power(screen.snapshot, screen.fit.rejected)[branch[cut]]],
        )
        at_edge[cut] = ~model.function.network.in_loops(branch[cut])
    # A whole area that reads dead, or alive, needs no second rejection to be believed.
    usual = screen.base_penalty + PRIORS.switch_or_tap
    penalties = np.where(at_edge, PRIORS.lone_evidence * screen.base_penalty, usual)
    savings = _savings(screen, links, usual) + at_edge * screen.base_penalty
    candidates: dict[tuple, Candidate] = {}
    for k in np.argsort(-savings, kind="stable")[: np.count_nonzero(savings)]:
        table, element = links.table[k], int(links.element[k])
        switching: Switching = Closed(base_penalty=penalties[k], table=table, element=element)
        if links.is_closed[k]:
            far = links.busbars[k, 1] * model.function.network.phases
            bus = int(model.buses[far]) if table == "trafo3w" else None
            switching = Opened(base_penalty=penalties[k], table=table, element=element, bus=bus)
        saving = np.inf if at_edge[k] else savings[k]
        candidate = Candidate(switching, saving)
        candidates.setdefault(switching.key, candidate)
        for other in _other_selectors(links, k):
            opened = Opened(base_penalty=usual, table=table, element=other)
            pair = ChangedOver.of([switching, opened], PRIORS.rarer_form)
            candidates[pair.key, other] = candidate._replace(hypothesis=pair)
    yield from [*candidates.values()][:_MOST_TRIED]


def _without_voltage(screen: Screen) -> Mask:
    """Return the voltmeters that read zero, where no power shows that they have failed.

    Once several are known to have failed, one more is no sign of a switching.
    """
    function = screen.model.function
    reads_zero = np.abs(screen.snapshot.prior.value) < screen.threshold
    rows = screen.fit.rejected & reads_zero & function.reads[Kind.V]
    is_live = screen.snapshot.readings & ~screen.fit.rejected & ~reads_zero & is_flow(function.kind)
    has_power = np.isin(function.terminal, function.terminal[is_live])
    return rows & ~has_power & (np.sum(rows & has_power) < max(_SEVERAL, np.sum(rows & ~has_power)))


def _other_selectors(links: Links, k: int) -> Iterator[int]:
    """Yield the closed coupler that a bay has beside this open one, if it has only one."""
    is_closed = (links.table == "switch") & links.is_closed
    for busbar in links.busbars[k] if links.table[k] == "switch" and not is_closed[k] else ():
        if len(others := np.flatnonzero(is_closed & (links.busbars == busbar).any(axis=1))) == 1:
            yield int(links.element[others[0]])


def _savings(screen: Screen, links: Links, least: float) -> Floats:
    """Return what a free flow saves through each open link, or a free voltage behind a coupler."""
    savings, network = np.zeros(len(links.table)), screen.model.function.network
    is_live = (links.nodes >= 0).all(axis=1)
    opened = np.flatnonzero(~links.is_closed & is_live & (np.ptp(links.nodes, axis=1) > 0))
    if len(opened):
        places = map(network.on_phases, (links.nodes[opened], links.ends[opened]))
        for passed in screen.test(screen.of_transfers(*places), least):
            savings[opened[passed.number]] = passed.saving
    if sides := screen.model.origin.coupler_sides:
        ends = np.concatenate([*sides.values()])
        starts = np.cumsum([0, *map(len, sides.values())])
        sums = sp.csr_array((np.ones(len(ends)), np.arange(len(ends)), starts))
        at_end = np.repeat(np.eye(2), network.phases, axis=1)[ends % 2][:, None, :]
        change = (network.admittance[ends // 2] * at_end)[:, None]
        effects = [sums @ screen.of_admittances(ends[:, None] // 2, change * by) for by in (1, 1j)]
        for passed in screen.test(effects, least):
            savings[[*sides][passed.number]] = passed.saving
    return savings


def _at_edge(links: Links, dead_busbars: Mask, live_busbars: Mask, live_links: Mask) -> Mask:
    """Return the links at the edge of an area whose supply the readings contradict."""
    dead_end, live_end = (
        each[links.busbars].sum(axis=1) == 1 for each in (dead_busbars, live_busbars)
    )
    may_feed = (live_end | live_links) & (links.nodes >= 0).any(axis=1)
    return np.where(links.is_closed, dead_end, may_feed)


def _carries_power(snapshot: Snapshot, rejected: Mask) -> Mask:
    """Return the branches whose own meters rule out that they are open."""
    model, problem = snapshot.model, snapshot.problem
    network = model.function.network
    admittance, branch = network.two_ports, model.incidence.flow_end // network.width
    rows = np.flatnonzero(problem.active & (branch >= 0) & ~model.function.reads[Kind.IA])
    charging, branch = 1.5 * np.abs(idling(admittance, 1)), branch[rows]
    is_live = np.abs(problem.values[rows]) > 5 * problem.std[rows] + charging[branch]
    votes = (2.0 - rejected[rows]) * is_live  # one rejected meter may be bad
    return np.bincount(branch, votes, len(admittance)) > 1
