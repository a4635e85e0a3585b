"""Switches in the wrong state that change the set of nodes, or what is supplied.

They pass the same screen and pay the same prices as every other fault. But another set of nodes
is another model, so each trial converts a switched copy of the net.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Mask
from ..errors import WARNING_FILTERS, listing
from ..faults.branches import open_error
from ..findings import ModelError, Status
from ..method.solution import Solution
from ..model.rows import Kind
from ..settings import SETTINGS
from .edits import edited, with_slacks
from .grid import SIDES
from .links import Links, coupler_sides, islands_without_slack, links_of
from .net_estimate import NetEstimate


class _Option(NamedTuple):
    cost: float
    error: ModelError | None  # None for the net as it is
    estimate: NetEstimate


def with_switchings(given: NetEstimate) -> NetEstimate:
    """Adopts the best switching for as long as one is better beyond doubt."""
    current, found = given, list[ModelError]()
    while current.solution.status is Status.SUCCESS and np.isfinite(current.solution.threshold):
        options = sorted(
            [_Option(current.cost, None, current), *_options(current)], key=lambda o: o.cost
        )
        best = options[0]
        if best.error is not None and best.error.kind == "no_slack":
            return replace(current, switchings=(*found, best.error))
        near = [o for o in options if o.cost < best.cost + SETTINGS.ambiguous_within]
        if len(near) > 1 or best.error is None:
            return _with_doubts(current, found, near)
        found.append(best.error)
        current = best.estimate
    return current


def _with_doubts(current: NetEstimate, found: list[ModelError], near: list[_Option]) -> NetEstimate:
    names = [o.error.statement if o.error else "the switches are as modelled" for o in near]
    unsure = [
        replace(option.error, is_applied=False, others=(*names[:k], *names[k + 1 :]))
        for k, option in enumerate(near)
        if option.error
    ]
    others = [o.estimate.solution for o in near if o.error]
    voltages = tuple(other.model.on_buses(other.voltages) for other in others)
    return replace(current, switchings=(*found, *unsure), other_voltages=voltages)


def _options(current: NetEstimate) -> Iterator[_Option]:
    solution, net = current.solution, current.grid.net
    if solution.with_flags_alone is None and not current.live_on_dead.any():
        return
    if _has_nothing_to_switch(current):
        return
    with WARNING_FILTERS:
        links = links_of(current.balanced)
        live_busbars, live_links = _read_live(current, links)
    yield from _islands(current, links, live_busbars, live_links)

    price = solution.explanation.flag_price
    cuts_supply = _at_edge_of_supply(current, links, live_busbars, live_links)
    # A whole area that reads dead, or alive, needs no second flag to be believed.
    prices = np.where(cuts_supply, SETTINGS.single_flag_share * price, price + SETTINGS.open_price)
    savings = _savings(current, links, price + SETTINGS.open_price) + cuts_supply * price
    errors: dict[tuple, tuple[ModelError, float]] = {}
    for k in np.argsort(-savings, kind="stable")[: np.count_nonzero(savings)]:
        error = _error(current, links, k)
        errors.setdefault((error.element_type, error.element), (error, prices[k]))
    for error, own_price in [*errors.values()][: SETTINGS.switchings_tried]:
        with WARNING_FILTERS:
            switched = edited(net, [error])
        if other := current.with_net(switched):
            cleared = sorted(current.unexplained - other.unexplained)
            error = replace(error, explains=cleared, saving=current.cost - other.cost)
            yield _Option(other.cost + own_price, error, other)


def _has_nothing_to_switch(current: NetEstimate) -> bool:
    """No switch, no dead branch, and no bus that reads dead: most test grids."""
    grid, solution = current.grid, current.solution
    is_whole = all((own >= 0).all() for own in grid.conversion.branches.values())
    is_whole = is_whole and not len(grid.net.switch) and bool((grid.node_of_bus >= 0).all())
    return is_whole and not _reads_no_voltage(solution).any()


def _reads_no_voltage(solution: Solution) -> Mask:
    reads_zero = np.abs(solution.snapshot.prior.value) < solution.threshold
    return solution.fit.rejected & reads_zero & solution.model.function.reads[Kind.V]


def _error(current: NetEstimate, links: Links, k: int) -> ModelError:
    net, table = current.grid.net, links.table[k]
    element = int(net[table].index[links.position[k]])
    if links.is_closed[k]:
        winding = int(net.bus.index[links.busbars[k, 1]]) if table == "trafo3w" else None
        return open_error(table, element, winding)
    statement = f"{table} {element} is open in the model, but the readings fit it closed"
    action = f"Close {table} {element}"
    return ModelError("really_closed", action, statement, table, element, ("closed", None))


def _savings(current: NetEstimate, links: Links, price: float) -> Floats:
    """Of a free flow through each open link, and of a free voltage behind each coupler."""
    savings, flagged = np.zeros(len(links.table)), current.solution.with_flags_alone
    is_live = (links.nodes >= 0).all(axis=1)
    opened = np.flatnonzero(~links.is_closed & is_live & (np.ptp(links.nodes, axis=1) > 0))
    if flagged is None or not (len(opened) or (links.table == "switch").any()):
        return savings
    screen = flagged.screen
    network = screen.model.function.network
    transfers = screen.of_transfers(
        *map(network.on_phases, (links.nodes[opened], links.ends[opened]))
    )
    for passed in screen.test(transfers, price):
        savings[opened[passed.number]] = passed.saving
    with WARNING_FILTERS:
        sides = coupler_sides(current.balanced, links)
    if sides:
        ends = np.concatenate([*sides.values()])
        starts = np.cumsum([0, *map(len, sides.values())])
        sums = sp.csr_array((np.ones(len(ends)), np.arange(len(ends)), starts))
        own_end = np.repeat(np.eye(2), network.phases, axis=1)[ends % 2][:, None, :]
        change = (network.admittance[ends // 2] * own_end)[:, None]
        effects = [sums @ screen.of_admittances(ends[:, None] // 2, change * by) for by in (1, 1j)]
        for passed in screen.test(effects, price):
            savings[[*sides][passed.number]] = passed.saving
    return savings


def _islands(
    current: NetEstimate, links: Links, live_busbars: Mask, live_links: Mask
) -> Iterator[_Option]:
    """An area that reads alive may feed itself. That asks for no fault, and so has no price."""
    if not current.live_on_dead.any():
        return
    live_busbars = live_busbars.copy()
    live_busbars[links.busbars[live_links]] = True
    with WARNING_FILTERS:
        buses = islands_without_slack(current.balanced, live_busbars)
        net = with_slacks(current.grid.net, buses)
    if buses and (other := current.with_net(net)):
        action = f"Set slack=True on a gen at bus {listing(buses)}, or add an ext_grid"
        statement = "that island has live readings and generation, but no slack, so no estimate"
        yield _Option(
            other.cost, ModelError("no_slack", action, statement, is_applied=False), other
        )


def _read_live(current: NetEstimate, links: Links) -> tuple[Mask, Mask]:
    """The busbars and the links that the model holds dead, and whose readings are not zero."""
    readings, rows = current.readings, current.live_on_dead
    busbars = np.zeros(len(current.grid.net.bus), bool)
    busbars[readings.position[rows & readings.on("bus")]] = True
    live = np.zeros(len(links.table), bool)
    for table in SIDES if rows.any() else ():
        own = readings.position[rows & readings.on(table)]
        live |= (links.table == table) & np.isin(links.position, own)
    return busbars, live


def _at_edge_of_supply(
    current: NetEstimate, links: Links, live_busbars: Mask, live_links: Mask
) -> Mask:
    """The links at the edge of an area whose supply the readings contradict."""
    solution = current.solution
    dead = solution.model.meters.target[_reads_no_voltage(solution)] // current.grid.phases
    dead_busbars = np.isin(np.arange(len(live_busbars)), dead)

    def at_one_end(busbars: Mask) -> Mask:
        return busbars[links.busbars].sum(axis=1) == 1

    may_feed = (at_one_end(live_busbars) | live_links) & (links.nodes >= 0).any(axis=1)
    return np.where(links.is_closed, at_one_end(dead_busbars), may_feed)
