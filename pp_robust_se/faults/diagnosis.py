"""From the cheapest explanation to the one that is reported, and what it leaves open.

A fault of the model is applied only if nothing else comes near it. Every alternative is refitted,
and the state's variance grows to cover it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Floats
from ..findings import ModelError
from ..settings import SETTINGS
from .causes import CAUSES
from .choices import Choice
from .explanation import Explanation
from .fault import Trial
from .parameters import parameter_variances
from .search import Outcome, explain_with


@dataclass(frozen=True)
class Diagnosis:
    errors: list[ModelError] = field(default_factory=list)
    # By state, or 0. They are worked out on demand, as they take refits that a series seldom needs.
    extra_variances: Callable[[], Floats | float] = float
    links: Floats = field(default_factory=lambda: np.empty((0, 3)))  # like `Fit.alternatives`
    choices: list[Choice] = field(default_factory=list)


def diagnose(outcome: Outcome, limits: tuple[float, int]) -> tuple[Explanation, Diagnosis]:
    final, choices = outcome.cheapest, outcome.choices
    for choice in _unproven(final, [c for c in choices if len(c.options) == 1 and c.options[0]]):
        choice.options.append(None)
    in_use = [choice.options[0] for choice in choices]
    modest = [c.fallback if c.is_unsure_of_model else c.options[0] for c in choices]
    if any(a is not b for a, b in zip(in_use, modest, strict=True)):
        refitted = _exchanged(final, in_use, modest, limits)
        if refitted.fit.iterate.converged:  # else only the cheapest is an estimate at all
            final, in_use = refitted, modest

    errors, links = [], [np.empty((0, 3))]
    for choice, used in zip(choices, in_use, strict=True):
        errors += _errors(final, choice, used)
        if len(choice.options) > 1 and len(rows := _rows_in_doubt(choice)):
            links.append(np.column_stack([np.full(len(rows), rows[0]), rows, 0 * rows]))
        for fault in (trial.fault for trial in choice.options if trial):
            hidden = fault.hidden_errors(final.evidence)
            links.append(
                np.column_stack([fault.rows, fault.rows, hidden])[hidden > SETTINGS.remarkable]
            )
    variances = partial(_extra_variances, final, choices, in_use)
    return final, Diagnosis(errors, variances, np.concatenate(links), choices)


def _extra_variances(
    final: Explanation, choices: list[Choice], in_use: list[Trial | None]
) -> Floats:
    variances = np.zeros(len(final.fit.iterate.x))
    others = [
        [trial for trial in choice.options if trial is not used]
        for choice, used in zip(choices, in_use, strict=True)
    ]
    for turn in range(min(max(map(len, others), default=0), SETTINGS.alternatives_refitted)):
        instead = [
            o[turn] if turn < len(o) else used for o, used in zip(others, in_use, strict=True)
        ]
        other = _exchanged(final, in_use, instead, None)
        variances = np.fmax(variances, _spread(final, other))
    return variances + parameter_variances(final.snapshot, final.evidence)


def _unproven(final: Explanation, unrivalled: list[Choice]) -> list[Choice]:
    """Those that the meters are too few to vouch for."""
    fit, ends = final.fit, final.snapshot.model.function.network.ends
    if fit.noise_scale > 1 and fit.problem.is_thin:  # that may be errors that the flags have missed
        return unrivalled
    # A change of a branch can also make up for a fit that has taken the wrong one of two states.
    changed = [(c, ends[t.fault.branches]) for c in unrivalled if (t := c.options[0])]
    return [c for c, nodes in changed if nodes.size and final.second_states.nodes[nodes].any()]


def _exchanged(
    current: Explanation,
    old: list[Trial | None],
    new: list[Trial | None],
    limits: tuple[float, int] | None,
) -> Explanation:
    faults = {fault.identity: fault for fault in current.snapshot.faults}
    rejected = current.fit.rejected.copy()
    changes = [(a, b) for a, b in zip(old, new, strict=True) if a is not b]
    for trial in filter(None, (a for a, _ in changes)):
        faults.pop(trial.fault.identity, None)
        trial.applied_to(rejected, undo=True)
    for trial in filter(None, (b for _, b in changes)):
        faults[trial.fault.identity] = trial.fault
        trial.applied_to(rejected)
    return explain_with(current, [*faults.values()], current.fit.iterate.x, rejected, limits)


def _spread(final: Explanation, other: Explanation) -> Floats:
    """The mean square error that each state gains, if the other is as likely right as not."""
    shift = other.fit.iterate.x - final.fit.iterate.x
    wider = other.fit.gain.state_variances - final.fit.gain.state_variances
    return (shift**2 + wider.clip(0.0) * final.fit.noise_scale**2) / 2


def _errors(final: Explanation, choice: Choice, used: Trial | None) -> list[ModelError]:
    x, source = final.fit.iterate.x, final.snapshot.model.source
    errors = [
        t.fault.as_model_error(x) if t and t.fault.is_of_model else None for t in choice.options
    ]
    names = [e.statement if e else _name(t) for e, t in zip(errors, choice.options, strict=True)]
    return [
        replace(
            error,
            is_applied=trial is used,
            others=tuple(dict.fromkeys(names[:k] + names[k + 1 :])),
            explains=source[trial.cleared].tolist(),
        )
        for k, (error, trial) in enumerate(zip(errors, choice.options, strict=True))
        if error and trial and k < SETTINGS.alternatives_refitted
    ]


def _name(trial: Trial | None) -> str:
    if trial is None:
        return "single readings are wrong"
    return f"the meters are at fault ({CAUSES[trial.fault.cause]})"


def _rows_in_doubt(choice: Choice) -> np.ndarray:
    rows = []
    for trial in filter(None, choice.options):
        rows += [trial.flagged, trial.cleared]
        if trial.fault.corrected is not None and not trial.fault.is_of_model:
            rows.append(trial.fault.rows)
    return np.unique(np.concatenate(rows))
