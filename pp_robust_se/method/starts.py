"""Where the search starts. The objective has local minima, so a hard snapshot gets several starts.

The first is always the paper's programme. `further_starts` lists the others.
"""

from dataclasses import replace

from ..metering.uniqueness import is_unambiguous
from .explanation import Explanation
from .further_starts import FURTHER_STARTS, Start, a_tolerance
from .novelty import is_familiar
from .objective import objective, trace
from .searcher import Searcher

_LEAD = 1.0  # by which a later start must lower the objective; in a tie, the first one wins


def explain(searcher: Searcher) -> Explanation:
    """Return the best explanation that any start reaches. A failure is in its status.

    A warm start serves only if the explanation that it leads to is unique.
    """
    task, snapshot = searcher.task, searcher.snapshot
    searcher.best = searcher.from_state(searcher.rough, searcher.programme.balance, recalls=True)
    if searcher.is_warm and not is_unique(searcher.best):
        return explain(Searcher(task, snapshot, searcher.hypotheses, searcher.threshold))
    under = "".join(f", under {(each.kind, *each.key)}" for each in searcher.hypotheses)
    trace(f"the programme, then the search{under}", searcher.best)
    # A tolerance is often a close call, which an earlier snapshot may have decided wrongly.
    _try(searcher, [a_tolerance] if is_familiar(searcher.best, task.memory) else FURTHER_STARTS)

    # Without refinement, the state is the programme's own optimum.
    if not task.options.refines and snapshot.problem.noisy.any():
        return replace(searcher.best, optimum=searcher.programme.optimum(searcher.rough))
    return searcher.best


def is_unique(explanation: Explanation) -> bool:
    """Return whether it fits well, and no other state fits the kept readings."""
    return fits_well(explanation) and is_unambiguous(explanation.model, explanation.fit)


def fits_well(explanation: Explanation) -> bool:
    """Return whether the fit has converged, and most readings fit as they are declared."""
    fit, snapshot = explanation.fit, explanation.snapshot
    is_sound = snapshot.noise.max() == 1 and 5 * fit.rejections < snapshot.readings.sum()
    return bool(is_sound and fit.iterate.converged)


def _try(searcher: Searcher, starts: list[Start]) -> None:
    task = searcher.task
    for start in starts:
        found = start(searcher)
        while not task.effort.is_spent and (other := next(found, None)) is not None:
            trace(start.__name__.replace("_", " "), other)
            is_admitted = all(map(task.admits, other.error_at.values()))
            if is_admitted and objective(other) < objective(searcher.best) - _LEAD:
                searcher.best = other
