"""The part of a large grid that a few faults move, with the present fit on it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask, draws
from ..model.subgrid import Subgrid, can_be_cut, cut_out
from ..settings import SETTINGS
from ..solver.least_squares import rough_fit
from ..solver.problem import Problem
from .explanation import Explanation
from .fault import Fault
from .snapshot import Snapshot


class Vicinity(NamedTuple):
    subgrid: Subgrid
    explanation: Explanation  # the whole grid's faults and flags, fitted here

    @property
    def misplaced(self) -> Mask:
        """The rows that the cut alone has moved across the threshold. No fault may take credit
        for their flags."""
        fit = self.explanation.evidence
        return fit.side * (self.explanation.threshold - fit.normalised / fit.noise_scale) > 0

    def renumbered(self, fault: Fault) -> Fault:
        rows, branches = self.subgrid.rows, self.subgrid.branches
        own = rows.searchsorted(fault.rows), branches.searchsorted(fault.branches)
        return replace(fault, rows=own[0], branches=own[1])


def vicinity_of(
    current: Explanation, places: list[Ints], step: Floats, rejected: Mask
) -> Vicinity | None:
    """For a trial of faults at these places, which starts after this `step` and with these flags.
    None if no subgrid is both small and as good as the whole grid."""
    snapshot, fit = current.snapshot, current.evidence
    function, network = snapshot.model.function, snapshot.model.function.network
    if network.size <= SETTINGS.few_nodes or not can_be_cut(function):
        return None
    is_place = np.bincount(np.concatenate(places), minlength=network.size) > 0
    core = network.around(is_place, SETTINGS.subgrid_reach)
    in_question = (rejected != fit.rejected) | (fit.rejected & is_place[function.terminal])
    squares = _moves(current, step / fit.noise_scale, np.flatnonzero(in_question))
    for left_out in SETTINGS.shifts_left_out:
        inside = network.around(core | _all_but(squares, len(places) * left_out**2), 1)
        if inside.mean() > SETTINGS.largest_subgrid:
            break
        given = snapshot.problem.active, fit.iterate.x, fit.gain.state_variances
        near = _fitted_on(cut_out(snapshot.model, inside, *given), current)
        is_used = near.explanation.snapshot.problem.active
        if np.sum(near.subgrid.of_rows(in_question) & is_used) == in_question.sum():
            return near
    return None


def _moves(current: Explanation, step: Floats, rows: Ints) -> Floats:
    """By node, Σ (change of a fitted row)²: from the step, and from new flags on these rows."""
    fit, function = current.evidence, current.snapshot.model.function
    gain, force = fit.gain, np.zeros(len(fit.rejected))
    force[rows] = SETTINGS.remarkable * np.sign(draws(len(rows)))
    force[rows] /= np.sqrt(np.maximum(fit.variance[rows], 1.0))
    change = gain.jacobian @ (step + gain.solve(gain.jacobian.transposed_times(force)))
    squares = np.bincount(function.terminal, gain.weights * change**2, function.network.size)
    return np.asarray(squares, float)


def _all_but(squares: Floats, spare: float) -> Mask:
    """The largest, so that the rest add up to no more than `spare`."""
    ascending = np.sort(squares)
    return squares > ascending[np.cumsum(ascending) <= spare].max(initial=0.0)


def _fitted_on(subgrid: Subgrid, current: Explanation) -> Vicinity:
    """Without the rows beyond the boundary the fit is another, so a trial is compared with this.

    A flagged reading that is checked less well here might seem indispensable, and is left out.
    """
    snapshot = _snapshot_on(subgrid, current.snapshot, current.fit.iterate.x)
    rejected, whole = subgrid.of_rows(current.fit.rejected), current.evidence
    fit = rough_fit(snapshot.problem, snapshot.start, rejected, SETTINGS.trial_steps)
    variance = subgrid.of_rows(whole.variance)
    gap = np.abs(fit.reweighted(snapshot.for_testing).variance - variance)
    used = ~rejected | (gap < SETTINGS.alike_variance * variance)
    problem = replace(snapshot.problem, active=used)
    fit = replace(fit, problem=problem, rejected=rejected & used, noise_scale=whole.noise_scale)
    explanation = Explanation(replace(snapshot, problem=problem), fit, current.threshold)
    return Vicinity(subgrid, explanation)


def _snapshot_on(subgrid: Subgrid, whole: Snapshot, x: Floats) -> Snapshot:
    """The faults found so far stay mended, as if the readings had been so."""
    model, rows, given, x = subgrid.model, subgrid.rows, whole.problem, x[subgrid.states]
    values, std = model.function.evaluate(x), model.std.copy()
    values[: len(rows)], std[: len(rows)] = given.values[rows], given.std[rows]
    pinned = given.pinned[subgrid.states] | model.function.states.fixed
    every = np.ones(len(values), bool)
    problem = Problem(model.function, values, std, every, subgrid.of_rows(given.exact), pinned)
    prior = whole.prior.of_rows(rows).with_unknown_rows((values / std)[len(rows) :])
    guesses = subgrid.of_rows(whole.guesses)
    return Snapshot(model, problem, prior, x, ~every, whole.meter_set, guesses)
