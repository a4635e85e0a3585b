"""A wrong tap position, or a branch in the wrong state."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..adapter import what_if
from ..adapter.assembly import build_case
from ..adapter.grid import SIDES, read_grid
from ..adapter.what_if import Links
from ..arrays import Ints, Mask
from ..errors import GridError, listing
from ..findings import Finding
from ..model.metered_network import Scope
from ..model.rows import Kind
from .net_estimate import Hypothesis, Study
from .screen import Screen

MOST_REFITTED = 5
MOST_TAP_STEPS = 6
UNREMARKABLE = 3.0  # a normalised residual
NOMINATED = 0.8  # share of the price that the linear screen must promise


def branch_hypotheses(study: Study) -> Iterator[Hypothesis]:
    fit = study.solution.evidence
    remarkable = np.sum(fit.normalised > UNREMARKABLE * fit.noise_scale) + study.stray.sum()
    if not study.succeeded or (remarkable < 2 and fit.noise_scale == 1 and not study.conflicts):
        return
    links = what_if.links_of(study.grid)
    yield from _islands(study, links)
    screen = Screen(study.solution.case, fit, study.solution.threshold)
    flowing = _sees_power(study, links)
    tapped = np.isin(links.table, ("trafo", "trafo3w"))
    eligible, worthwhile = ~links.is_closed | tapped | ~flowing, NOMINATED * study.price
    savings = screen.savings(links.nodes, links.ends, eligible, worthwhile)
    cuts_supply = _supply_evidence(study, links)
    savings += cuts_supply * study.price
    nominees = np.argsort(-savings, kind="stable")[: np.sum(savings > worthwhile)]

    def refits() -> Iterator[Hypothesis | None]:
        first_link = {(links.table[k], int(links.position[k])): k for k in nominees[::-1]}
        for (table, position), k in sorted(first_link.items(), key=lambda item: -savings[item[1]]):
            label = int(study.grid.net[table].index[position])
            # A whole area that reads dead, or alive, needs no second flag to be believed.
            price = study.low_price if cuts_supply[k] else study.price
            if not links.is_closed[k]:
                yield _closed(study, table, position, label)._replace(price=price)
                continue
            if not flowing[k]:
                yield _open(study, links, k, label)._replace(price=price)
            if tapped[k]:
                yield _best_tap(study, screen, table, position, label)

    yield from islice(filter(None, refits()), MOST_REFITTED)


def _islands(study: Study, links: Links) -> Iterator[Hypothesis]:
    """An area that reads alive may feed itself. That asks for no fault, and so has no price."""
    if not study.stray.any():
        return
    lit, carrying = _signs_of_life(study, links)
    lit[links.busbars[carrying]] = True
    net, buses = what_if.with_slacks(study.grid, lit)
    if buses:
        message = (
            f"The island of bus {listing(buses)} has live readings and generation, but no slack, "
            "so it was not estimated. Set slack=True on a gen there, or add an ext_grid."
        )
        yield Hypothesis(Finding("no_slack", message), study.with_model(net), 0.0)


def _signs_of_life(study: Study, links: Links) -> tuple[Mask, Mask]:
    """The busbars and the links that the model holds dead, and whose readings are not zero."""
    readings, lit = study.readings, np.zeros(len(study.grid.node_of_bus), bool)
    lit[readings.position[study.stray & readings.on("bus")]] = True
    carrying = np.zeros(len(links.table), bool)
    for table in SIDES if study.stray.any() else ():
        stray = readings.position[study.stray & readings.on(table)]
        carrying |= (links.table == table) & np.isin(links.position, stray)
    return lit, carrying


def _supply_evidence(study: Study, links: Links) -> Mask:
    """The links at the edge of an area whose supply the readings contradict."""
    solution = study.solution
    case, fit = solution.case, solution.evidence
    reads_zero = np.abs(solution.snapshot.prior.value) < solution.threshold
    dark = np.zeros(len(case.buses), bool)
    dark[case.meters.target[fit.aside & reads_zero & (case.function.kind == Kind.V)]] = True
    lit, carrying = _signs_of_life(study, links)

    def at_one_end(busbars: Mask) -> Mask:
        return busbars[links.busbars].sum(axis=1) == 1

    may_feed = (at_one_end(lit) | carrying) & (links.nodes >= 0).any(axis=1)
    return np.where(links.is_closed, at_one_end(dark), may_feed)


def _sees_power(study: Study, links: Links) -> Mask:
    """The links whose own meters rule out that they are open."""
    solution = study.solution
    case, fit = solution.case, solution.evidence
    own = fit.problem.active & (case.meters.scope == Scope.BRANCH_END)
    value = np.abs(fit.problem.values)
    noise = solution.threshold * fit.noise_scale * fit.problem.std
    own_self, across, back, far_self = case.function.network.admittance.reshape(-1, 4).T
    # Open at its far end, a branch still draws its charging or magnetising power.
    idling = np.append(np.abs(own_self - across * back / far_self), 0.0)
    allowance = 1.5 * idling[np.where(own, case.meters.target // 2, -1)]
    reads_power = own & ((case.function.kind == Kind.P) | (case.function.kind == Kind.Q))

    def count(rows: Mask) -> Ints:
        at_end = np.bincount(case.meters.target[rows], minlength=2 * len(idling))
        return at_end[links.ends].sum(axis=1)

    meters, live = count(reads_power), count(reads_power & (value > noise + allowance))
    return live > meters / 4  # one of its four meters may be bad


def _closed(study: Study, table: str, position: int, label: int) -> Hypothesis:
    message = f"{table} {label} is open in the model, but the readings fit it closed."
    mended = study.with_model(what_if.closed(study.grid.net, table, position))
    return Hypothesis(Finding("really_closed", message, table, label), mended, study.price)


def _open(study: Study, links: Links, k: int, label: int) -> Hypothesis:
    net, table, position = study.grid.net, links.table[k], int(links.position[k])
    best, where = study.with_model(what_if.opened(net, table, position)), ""
    # Open at one end only, it would still draw its charging current.
    for busbar in links.busbars[k] if best.cost < study.cost or table == "trafo3w" else ():
        mended = study.with_model(what_if.opened(net, table, position, int(busbar)))
        if mended.cost < best.cost - study.price / 3:
            best, where = mended, f" at bus {net.bus.index[busbar]}"
    message = f"{table} {label} is closed in the model, but the readings fit it open{where}."
    return Hypothesis(Finding("really_open", message, table, label), best, study.price)


def _best_tap(
    study: Study, screen: Screen, table: str, position: int, label: int
) -> Hypothesis | None:
    net, solution = study.grid.net, study.solution
    if (positions := what_if.tap_range(net, table, position)) is None:
        return None
    low, present, high = positions
    step = 1 if present < high else -1
    try:
        stepped = read_grid(what_if.with_tap(net, table, position, present + step))
    except GridError:  # such as a characteristic that lacks the step
        return None
    function = build_case(stepped, study.readings, study.options).function
    change = function.difference(function.evaluate(solution.x), solution.estimates)
    guess = float(np.clip(present + step * np.round(screen.multiple_of(change)), low, high))
    if guess == present or not np.isfinite(guess):
        return None

    studies = {present: study}

    def cost_at(tap_pos: float) -> float:
        if tap_pos not in studies:
            studies[tap_pos] = study.with_model(what_if.with_tap(net, table, position, tap_pos))
        return studies[tap_pos].cost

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
    return Hypothesis(finding, studies[best], study.price)
