"""The form and size of a fault: its tap position, factor or angle, and how sure those are."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Mask
from ..settings import SETTINGS
from ..solver.least_squares import rough_fit
from ..solver.residuals import Fit
from .fault import Fault
from .screen import Screen
from .snapshot import Snapshot


def fit_parameters(
    snapshot: Snapshot,
    first: int,
    start: Floats | Fit,
    rejected: Mask,
    scale: float,
    flag_worth: float | None = None,
) -> tuple[Snapshot, Floats | Fit]:
    """Fit the state and the faults from number `first` on in turn, until those stay as they are.
    Also returns the start for the next `rough_fit`.

    With a `flag_worth`, the flagged readings have a say too, since a fault may yet explain them.
    """
    for _ in range(SETTINGS.parameter_rounds):
        changes = _changes(snapshot, first)
        if not changes:
            break
        start = rough_fit(snapshot.problem, start, rejected, SETTINGS.steps_a_round)
        fit = replace(start, noise_scale=scale).reweighted(snapshot.for_testing)
        screen = Screen(snapshot, fit, flag_worth)
        effects = _effects(screen, changes)
        b, normal = screen.normal_equations(effects)
        faults, best = [*snapshot.faults], np.full(len(snapshot.faults), SETTINGS.least_gain / 10)
        amounts, owner = np.zeros(len(changes)), np.array([k for k, _, _ in changes])
        for c, (k, other, is_free) in enumerate(changes):
            present = snapshot.faults[k]
            amount = present.within_limits(b[c] / normal[c]) if is_free else 1.0
            other = (is_free and present.moved(amount)) or other
            saving = amount * (2 * b[c] - amount * normal[c]) - (other.price - present.price)
            if saving > best[k]:
                best[k], amounts[owner == k], amounts[c], faults[k] = saving, 0.0, amount, other
        if not amounts.any():
            break
        step = -scale * screen.gain.fit(effects.T @ amounts)
        snapshot = snapshot.with_faults(faults)
        start = screen.x + snapshot.model.function.longest_step(screen.x, step) * step
    return snapshot, start


def parameter_variances(snapshot: Snapshot, fit: Fit) -> Floats:
    """What each state's variance gains from free parameters, and from forms that fit as well."""
    variances = np.zeros(len(fit.iterate.x))
    if changes := _changes(snapshot, 0):
        screen = Screen(snapshot, fit)
        effects = _effects(screen, changes)
        b, normal = screen.normal_equations(effects)
        for c, (_, _, is_free) in enumerate(changes):
            if is_free or normal[c] - 2 * b[c] < SETTINGS.ambiguous_within:
                shift = fit.noise_scale * screen.gain.fit(effects[[c]].toarray()[0])
                variances += shift**2 / (normal[c] if is_free else 2)
    return variances


def _changes(snapshot: Snapshot, first: int) -> list[tuple[int, Fault, bool]]:
    """Each fault's number, what it may become, and whether that is a step of a free parameter."""
    changes = []
    for k, fault in enumerate(snapshot.faults[first:], first):
        changes += [(k, other, False) for other in fault.variants()]
        changes += [(k, moved, True)] if (moved := fault.moved(1.0)) else []
    return changes


def _effects(screen: Screen, changes: list[tuple[int, Fault, bool]]) -> sp.csr_array:
    widest = max(max(len(new.branches), 1) for _, new, _ in changes)
    longest = max(len(new.rows) for _, new, _ in changes)
    branches, width = (
        np.zeros((len(changes), widest), np.int64),
        screen.model.function.network.width,
    )
    admittances = np.zeros((*branches.shape, width, width), complex)
    rows, errors = np.full((len(changes), longest), -1), np.zeros((len(changes), longest))
    for c, (k, new, _) in enumerate(changes):
        old, count = screen.snapshot.faults[k], len(new.branches)
        if count:
            branches[c, :count] = new.branches
            admittances[c, :count] = new.admittance - old.admittance
        if old.corrected is not None and new.corrected is not None:
            rows[c, : len(new.rows)] = new.rows
            errors[c, : len(new.rows)] = old.corrected - new.corrected
    effects = screen.of_admittances(branches, admittances)
    return effects + screen.of_readings(rows, errors) if longest else effects
