"""A wrong tap position, or a branch in the wrong state."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..adapter import what_if
from ..adapter.assembly import build_model
from ..adapter.grid import SIDES, read_grid
from ..adapter.what_if import Links
from ..arrays import Ints, Mask
from ..errors import GridError, listing
from ..findings import Finding
from ..model.metered_network import Scope
from ..model.rows import Kind
from .net_estimate import Hypothesis, NetEstimate
from .screen import Screen

MOST_REFITTED = 5
MOST_TAP_STEPS = 6
UNREMARKABLE = 3.0  # a normalised residual
NOMINATED = 0.8  # share of the price that the linear screen must promise


def branch_hypotheses(current: NetEstimate) -> Iterator[Hypothesis]:
    fit = current.solution.evidence
    remarkable = np.sum(fit.normalised > UNREMARKABLE * fit.noise_scale) + current.stray.sum()
    if not current.succeeded or (remarkable < 2 and fit.noise_scale == 1 and not current.conflicts):
        return
    links = what_if.links_of(current.grid)
    yield from _islands(current, links)
    screen = Screen(current.solution.model, fit, current.solution.threshold)
    flowing = _sees_power(current, links)
    tapped = np.isin(links.table, ("trafo", "trafo3w"))
    eligible, worthwhile = ~links.is_closed | tapped | ~flowing, NOMINATED * current.price
    savings = screen.savings(links.nodes, links.ends, eligible, worthwhile)
    cuts_supply = _supply_evidence(current, links)
    savings += cuts_supply * current.price
    nominees = np.argsort(-savings, kind="stable")[: np.sum(savings > worthwhile)]

    def refits() -> Iterator[Hypothesis | None]:
        first_link = {(links.table[k], int(links.position[k])): k for k in nominees[::-1]}
        for (table, position), k in sorted(first_link.items(), key=lambda item: -savings[item[1]]):
            label = int(current.grid.net[table].index[position])
            # A whole area that reads dead, or alive, needs no second flag to be believed.
            price = current.low_price if cuts_supply[k] else current.price
            if not links.is_closed[k]:
                yield _closed(current, table, position, label)._replace(price=price)
                continue
            if not flowing[k]:
                yield _open(current, links, k, label)._replace(price=price)
            if tapped[k]:
                yield _best_tap(current, screen, table, position, label)

    yield from islice(filter(None, refits()), MOST_REFITTED)


def _islands(current: NetEstimate, links: Links) -> Iterator[Hypothesis]:
    """An area that reads alive may feed itself. That asks for no fault, and so has no price."""
    if not current.stray.any():
        return
    lit, carrying = _signs_of_life(current, links)
    lit[links.busbars[carrying]] = True
    net, buses = what_if.with_slacks(current.grid, lit)
    if buses:
        message = (
            f"The island of bus {listing(buses)} has live readings and generation, but no slack, "
            "so it was not estimated. Set slack=True on a gen there, or add an ext_grid."
        )
        yield Hypothesis(Finding("no_slack", message), current.with_model(net), 0.0)


def _signs_of_life(current: NetEstimate, links: Links) -> tuple[Mask, Mask]:
    """The busbars and the links that the model holds dead, and whose readings are not zero."""
    readings, lit = current.readings, np.zeros(len(current.grid.node_of_bus), bool)
    lit[readings.position[current.stray & readings.on("bus")]] = True
    carrying = np.zeros(len(links.table), bool)
    for table in SIDES if current.stray.any() else ():
        stray = readings.position[current.stray & readings.on(table)]
        carrying |= (links.table == table) & np.isin(links.position, stray)
    return lit, carrying


def _supply_evidence(current: NetEstimate, links: Links) -> Mask:
    """The links at the edge of an area whose supply the readings contradict."""
    solution = current.solution
    model, fit = solution.model, solution.evidence
    reads_zero = np.abs(solution.snapshot.prior.value) < solution.threshold
    dark = np.zeros(len(model.buses), bool)
    dark[model.meters.target[fit.rejected & reads_zero & (model.function.kind == Kind.V)]] = True
    lit, carrying = _signs_of_life(current, links)

    def at_one_end(busbars: Mask) -> Mask:
        return busbars[links.busbars].sum(axis=1) == 1

    may_feed = (at_one_end(lit) | carrying) & (links.nodes >= 0).any(axis=1)
    return np.where(links.is_closed, at_one_end(dark), may_feed)


def _sees_power(current: NetEstimate, links: Links) -> Mask:
    """The links whose own meters rule out that they are open."""
    solution = current.solution
    model, fit = solution.model, solution.evidence
    own = fit.problem.active & (model.meters.scope == Scope.BRANCH_END)
    value = np.abs(fit.problem.values)
    noise = solution.threshold * fit.noise_scale * fit.problem.std
    own_self, across, back, far_self = model.function.network.admittance.reshape(-1, 4).T
    # Open at its far end, a branch still draws its charging or magnetising power.
    idling = np.append(np.abs(own_self - across * back / far_self), 0.0)
    allowance = 1.5 * idling[np.where(own, model.meters.target // 2, -1)]
    reads_power = own & ((model.function.kind == Kind.P) | (model.function.kind == Kind.Q))

    def count(rows: Mask) -> Ints:
        at_end = np.bincount(model.meters.target[rows], minlength=2 * len(idling))
        return at_end[links.ends].sum(axis=1)

    meters, live = count(reads_power), count(reads_power & (value > noise + allowance))
    return live > meters / 4  # one of its four meters may be bad


def _closed(current: NetEstimate, table: str, position: int, label: int) -> Hypothesis:
    message = f"{table} {label} is open in the model, but the readings fit it closed."
    mended = current.with_model(what_if.closed(current.grid.net, table, position))
    return Hypothesis(Finding("really_closed", message, table, label), mended, current.price)


def _open(current: NetEstimate, links: Links, k: int, label: int) -> Hypothesis:
    net, table, position = current.grid.net, links.table[k], int(links.position[k])
    best, where = current.with_model(what_if.opened(net, table, position)), ""
    # Open at one end only, it would still draw its charging current.
    for busbar in links.busbars[k] if best.cost < current.cost or table == "trafo3w" else ():
        mended = current.with_model(what_if.opened(net, table, position, int(busbar)))
        if mended.cost < best.cost - current.price / 3:
            best, where = mended, f" at bus {net.bus.index[busbar]}"
    message = f"{table} {label} is closed in the model, but the readings fit it open{where}."
    return Hypothesis(Finding("really_open", message, table, label), best, current.price)


def _best_tap(
    current: NetEstimate, screen: Screen, table: str, position: int, label: int
) -> Hypothesis | None:
    net, solution = current.grid.net, current.solution
    if (positions := what_if.tap_range(net, table, position)) is None:
        return None
    low, present, high = positions
    step = 1 if present < high else -1
    try:
        stepped = read_grid(what_if.with_tap(net, table, position, present + step))
    except GridError:  # such as a characteristic that lacks the step
        return None
    function = build_model(stepped, current.readings, current.options).function
    change = function.difference(function.evaluate(solution.x), solution.estimates)
    guess = float(np.clip(present + step * np.round(screen.multiple_of(change)), low, high))
    if guess == present or not np.isfinite(guess):
        return None

    estimates = {present: current}

    def cost_at(tap_pos: float) -> float:
        if tap_pos not in estimates:
            estimates[tap_pos] = current.with_model(what_if.with_tap(net, table, position, tap_pos))
        return estimates[tap_pos].cost

    for _ in range(MOST_TAP_STEPS):
        best = min((p for p in (guess, guess - 1, guess + 1) if low <= p <= high), key=cost_at)
        if best in (guess, present):
            break
        guess = best
    message = (
        f"{table} {label} has tap position {present:g} in the model, "
        f"but the readings fit position {best:g}."
    )
    finding = Finding("tap_position", message, table, label, float(best))
    return Hypothesis(finding, estimates[best], current.price)
