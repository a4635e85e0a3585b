"""Where the search starts. The objective has local minima, so a hard snapshot gets several starts.

The first is always the paper's programme. `further_starts` lists the others.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..bad_data.snapshot import Snapshot
from ..hypotheses.hypothesis import Hypothesis
from ..metering.uniqueness import is_unambiguous
from ..solver import least_squares
from .explanation import Explanation
from .further_starts import FURTHER_STARTS, Start, a_tolerance
from .novelty import is_familiar
from .objective import objective, trace
from .searcher import Searcher
from .task import Task

_LEAD = 1.0  # by which a later start must lower the objective; in a tie, the first one wins


def explain(
    task: Task,
    snapshot: Snapshot,
    hypotheses: tuple[Hypothesis, ...],
    threshold: float,
    warm_start: Floats | None = None,
    most_loss: float = np.inf,
    most_objective: float = np.inf,
) -> Explanation | None:
    """Return the best explanation of a snapshot, whose model these hypotheses have made.

    A failure is in its status. A `warm_start` is the state of a like snapshot, and serves only if
    the result is unique. If the programme's loss is above `most_loss`, the result is None at once.
    If the first search ends above `most_objective`, there are no further starts.
    """
    if task.options.algorithm.startswith("wls"):
        nothing = np.zeros(len(snapshot.readings), bool)
        fit = least_squares.fit(snapshot.problem, snapshot.start, nothing, *task.options.limits)
        return Explanation(task.options, hypotheses, snapshot, fit, threshold)

    searcher = Searcher(task, snapshot, hypotheses, threshold)
    searcher.run_programme(warm_start)
    if searcher.robust_loss > most_loss:
        return None
    searcher.best = searcher.from_state(searcher.rough, searcher.programme.balance, recalls=True)
    if warm_start is not None and not is_unique(searcher.best):
        return explain(task, snapshot, hypotheses, threshold)
    trace("the programme, then the search", searcher.best)
    if objective(searcher.best) > most_objective:
        return searcher.best
    # A tolerance is often a close call, which an earlier snapshot may have decided wrongly.
    _try(searcher, [a_tolerance] if is_familiar(searcher.best, task.memory) else FURTHER_STARTS)

    # Without refinement, the state is the programme's own optimum.
    if not task.options.refines and snapshot.problem.noisy.any():
        return replace(searcher.best, optimum=searcher.programme.optimum(searcher.rough))
    return searcher.best


def is_unique(explanation: Explanation) -> bool:
    """Return whether no other state fits the kept readings, and most readings fit as declared."""
    fit, snapshot = explanation.fit, explanation.snapshot
    is_sound = snapshot.noise.max() == 1 and 5 * fit.rejections < snapshot.readings.sum()
    return bool(is_sound and fit.iterate.converged and is_unambiguous(explanation.model, fit))


def _try(searcher: Searcher, starts: list[Start]) -> None:
    task = searcher.task
    for start in starts:
        found = start(searcher)
        while not task.effort.is_spent and (other := next(found, None)) is not None:
            trace(start.__name__.replace("_", " "), other)
            is_admitted = all(map(task.admits, other.error_at.values()))
            if is_admitted and objective(other) < objective(searcher.best) - _LEAD:
                searcher.best = other
