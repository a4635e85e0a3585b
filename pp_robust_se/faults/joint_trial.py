"""One nonlinear refit that tries several nominees, which lie apart."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ..arrays import Floats, Ints, Mask
from ..model.network import Network
from ..settings import SETTINGS
from .explanation import Explanation
from .fault import Fault, Nominee, Trial
from .identification import refit_briefly
from .interactions import Interactions
from .parameters import fit_parameters
from .screen import Screen
from .vicinity import vicinity_of


class _Plan(NamedTuple):
    """Where a refit starts, in the numbers of the grid or subgrid that it is made on."""

    faults: list[Fault]
    places: list[Ints]  # the nodes of each
    forecasts: Floats
    x: Floats
    rejected: Mask
    held: Mask | bool = False  # the flags that stay as they start


def try_together(
    current: Explanation, nominees: list[Nominee], around: Interactions, batch: list[int]
) -> list[Trial]:
    """On a subgrid, if they move only a small part of the grid."""
    chosen, rejected = [nominees[k] for k in batch], current.fit.rejected.copy()
    rejected[np.concatenate([around.explained[k] for k in batch])] = False
    for nominee in chosen:
        fault = nominee.fault
        rejected[nominee.rows] &= not fault.is_of_model  # the branch's own rows fix its size
        rejected[fault.rows] = fault.only_excuses
    faults, places = [own.fault for own in chosen], [np.array([*around.nodes[k]]) for k in batch]
    forecasts, step = around.savings[batch], step_with(current.screen, chosen, rejected)

    near = vicinity_of(current, places, step, rejected)
    if near is None:
        plan = _Plan(faults, places, forecasts, current.screen.x + step, rejected)
        return _refit(plan, current, current)
    subgrid, before = near.subgrid, near.explanation
    plan = _Plan(
        [near.renumbered(fault) for fault in faults],
        [subgrid.nodes.searchsorted(nodes) for nodes in places],
        forecasts,
        before.fit.iterate.x + step[subgrid.states],
        subgrid.of_rows(rejected) & before.snapshot.problem.active,
        near.misplaced,
    )
    return [
        trial._replace(
            fault=replace(trial.fault, rows=fault.rows, branches=fault.branches),
            flagged=subgrid.rows[trial.flagged],
            cleared=subgrid.rows[trial.cleared],
        )
        for trial, fault in zip(_refit(plan, before, current), faults, strict=True)
    ]


def step_with(screen: Screen, nominees: list[Nominee], rejected: Mask) -> Floats:
    """The linear forecast of how the state moves with these nominees mended and these flags, as far
    as a tangent holds."""
    fit, mended = screen.fit, screen.fit.residual.copy()
    for fault, _, rows, effect, _ in nominees:
        is_changed = rejected[rows] if fault.only_excuses else 1.0
        np.subtract.at(mended, rows, fit.noise_scale * effect * is_changed)
    mended[rejected & fit.rejected] = 0.0
    step = (fit.gain if np.array_equal(rejected, fit.rejected) else screen.gain).fit(mended)
    return screen.model.function.longest_step(screen.x, step) * step


def _refit(plan: _Plan, before: Explanation, whole: Explanation) -> list[Trial]:
    """Each is credited with the change in cost at the nodes that lie nearest to it. `before` is the
    `whole` grid's explanation, or its part on a subgrid."""
    faults, rejected, function = plan.faults, plan.rejected, before.snapshot.as_read.model.function
    first, scale, worth = len(before.snapshot.faults), whole.fit.noise_scale, whole.flag_worth
    snapshot = before.snapshot.with_faults([*before.snapshot.faults, *faults])
    owner, distance = _nearest(function.network, plan.places)
    distance = np.where(plan.held, np.inf, distance[function.terminal])
    # One fault can pass for noise on a small grid. With several, its share could not be told.
    learns_noise = len(faults) == 1 and scale > 1 and before is whole
    rounds = SETTINGS.trial_flag_rounds if before is whole else SETTINGS.subgrid_flag_rounds
    snapshot, start = fit_parameters(snapshot, first, plan.x, rejected, scale, worth)
    fit = refit_briefly(snapshot, start, rejected, whole, distance, learns_noise, rounds)
    if any(fault.is_of_model for fault in faults) and (fit.rejected != rejected).any():
        rejected = fit.rejected  # under other flags, its size may differ
        resized, start = fit_parameters(snapshot, first, fit, rejected, fit.noise_scale, worth)
        if resized is not snapshot:
            snapshot = resized
            fit = refit_briefly(snapshot, start, rejected, whole, distance, learns_noise, rounds)

    after = Explanation(snapshot, fit, whole.threshold)
    change = (whole.own_costs if before is whole else before.costs(worth)) - after.costs(worth)
    lost = fit.gain.lost[0::2] | fit.gain.lost[1::2]
    change[lost[: len(change)]] = -np.inf
    savings = np.bincount(owner + 1, change, len(faults) + 1)[1:]
    if learns_noise:
        savings[0] = change.sum() + 2 * snapshot.redundancy * np.log(scale / fit.noise_scale)
    flagged = np.flatnonzero(fit.rejected & ~before.fit.rejected)
    cleared = np.flatnonzero(before.fit.rejected & ~fit.rejected)
    return [
        Trial(
            fault,
            savings[k] - fault.misfit(after.evidence),
            flagged[owner[function.terminal[flagged]] == k],
            cleared[owner[function.terminal[cleared]] == k],
            plan.forecasts[k],
        )
        for k, fault in enumerate(snapshot.faults[first:])
    ]


def _nearest(network: Network, places: list[Ints]) -> tuple[Ints, Floats]:
    """For each node, the nearest of the places (−1 if none), and the branches in between."""
    owner = np.full(network.size + 1, -1)
    for number, nodes in enumerate(places):
        owner[nodes] = number
    distance, _, source = dijkstra(
        network.adjacency,
        indices=np.flatnonzero(owner >= 0),
        return_predecessors=True,
        unweighted=True,
        min_only=True,
    )
    return owner[np.maximum(source, -1)], distance
