"""The form and parameters of hypotheses, such as a tap position or a factor, and their doubt."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Mask
from ..bad_data.identification import ROUGH_STEPS
from ..bad_data.snapshot import Snapshot
from ..hypotheses.hypothesis import Hypothesis, under
from ..hypotheses.screen import Screen
from ..priors import PRIORS
from ..solver import least_squares
from ..solver.residuals import Fit
from ..solver.sparse import rows_of

ROUGH_TOLERANCE = 1e-4  # of a step, where the objective is all that counts
_ROUNDS = (6, 0.05), (3, 1.0)  # the most, and the gain worth another: in the end, and in a trial
_SMALL_STEP = 1e-5  # of a parameter, for its derivative


def fit_sizes(
    snapshot: Snapshot,
    hypotheses: tuple[Hypothesis, ...],
    first: int,
    x: Floats,
    rejected: Mask,
    penalties: Floats | None,
    fit: Fit | None = None,
) -> tuple[tuple[Hypothesis, ...], Snapshot, Floats, Fit | None]:
    """Fit the state and the hypotheses from number `first` on in turn, until those stand.

    With `penalties`, the rejected readings have a say too, as in the `Screen`. A `fit`, given or
    returned, is that of the snapshot and the rejections beside it, and saves another.
    """
    free = [k for k in range(first, len(hypotheses)) if _is_free(hypotheses[k], snapshot)]
    rounds, least_gain = _ROUNDS[penalties is not None]
    for _ in range(rounds if free else 0):
        fit = fit or least_squares.fit(
            snapshot.problem, x, rejected, ROUGH_TOLERANCE, ROUGH_STEPS, is_rough=True
        )
        screen, x = Screen(snapshot, fit, penalties), fit.iterate.x
        chosen = [hypotheses[k] for k in free]
        better = list(hypotheses)
        effect = np.zeros(len(rejected))
        moves = sorted(
            [*_variants(screen, chosen), *_newton_steps(screen, chosen)], key=lambda m: m.gain
        )
        for move in {move.number: move for move in moves if move.gain > least_gain}.values():
            better[free[move.number]] = move.hypothesis
            effect += move.columns.T @ move.amounts
        if not effect.any():
            break
        hypotheses, step = tuple(better), -screen.gain.fit(effect)
        snapshot, fit = under(snapshot, hypotheses), None
        x = x + snapshot.model.function.longest_step(x, step) * step
    return hypotheses, snapshot, x, fit


def doubts(screen: Screen, hypotheses: Sequence[Hypothesis]) -> Iterator[Floats]:
    """Yield steps of the state whose squares add up to the variance that the sizes leave."""
    if free := [each for each in hypotheses if _is_free(each, screen.snapshot)]:
        for move in _variants(screen, free):
            if move.gain > -PRIORS.ambiguous_within:
                chance = 1 / (1 + np.exp(-move.gain / 2))
                yield np.sqrt(chance) * screen.gain.fit(move.columns.T @ move.amounts)
        for move in _newton_steps(screen, free):
            for amounts in np.linalg.cholesky(move.covariance).T:
                yield screen.gain.fit(move.columns.T @ amounts)


class _Move(NamedTuple):
    """What one of the hypotheses may become. Its effect is that of the columns at these amounts."""

    number: int
    hypothesis: Hypothesis
    gain: float
    columns: sp.csr_array
    amounts: Floats
    covariance: Floats = np.zeros((0, 0))


def _is_free(hypothesis: Hypothesis, snapshot: Snapshot) -> bool:
    has_size = hypothesis.parameters or _other_forms(hypothesis, snapshot)
    return not hypothesis.remodels and bool(has_size)


def _other_forms(hypothesis: Hypothesis, snapshot: Snapshot) -> Sequence[Hypothesis]:
    memo = snapshot.as_read.memo
    if (key := (_other_forms, hypothesis)) not in memo:
        memo[key] = hypothesis.variants(snapshot.as_read)
    return memo[key]


def _variants(screen: Screen, hypotheses: list[Hypothesis]) -> Iterator[_Move]:
    snapshot = screen.snapshot.as_read
    fitted = (each.as_fitted(screen.snapshot, screen.fit) for each in hypotheses)
    pairs = [(k, other) for k, each in enumerate(fitted) for other in _other_forms(each, snapshot)]
    if pairs:
        effects = screen.of_changes([other.on(snapshot) for _, other in pairs])
        for n, ((k, other), saving) in enumerate(zip(pairs, screen.savings(effects), strict=True)):
            gain = saving - other.penalty + hypotheses[k].penalty
            yield _Move(k, other, gain, rows_of(effects, np.array([n])), np.ones(1))


def _newton_steps(screen: Screen, hypotheses: list[Hypothesis]) -> Iterator[_Move]:
    """Yield each hypothesis with the parameters that are best under its prior, by a tangent."""
    numbers = [k for k, each in enumerate(hypotheses) if each.parameters]
    if not numbers:
        return
    width = max(len(hypotheses[k].parameters) for k in numbers)
    nudged = [
        each._with(
            parameters=tuple(
                each.parameters + _SMALL_STEP * np.eye(width)[j, : len(each.parameters)]
            )
        )
        for j in range(width)
        for each in (hypotheses[k] for k in numbers)
    ]
    effects = (
        screen.of_changes([each.change(screen.snapshot.as_read) for each in nudged]) / _SMALL_STEP
    )
    all_b, all_normal, _ = screen.equations(effects, len(numbers))
    for n, k in enumerate(numbers):
        present, size = np.array(hypotheses[k].parameters), len(hypotheses[k].parameters)
        b = all_b[n, :size]
        normal = all_normal[n, :size, :size]
        stiffness = np.power(hypotheses[k].spreads, -2.0)
        values, vectors = np.linalg.eigh(normal)  # rounding may have left it indefinite
        covariance = np.linalg.inv(vectors * np.abs(values) @ vectors.T + np.diag(stiffness))
        step = covariance @ (b - stiffness * present)
        moved = hypotheses[k].with_parameters(
            present + step / max(1.0, *np.abs(step))
        )  # a tangent's reach
        step = moved.parameters - present
        gain = step @ (2 * b - normal @ step) - moved.penalty + hypotheses[k].penalty
        columns = rows_of(effects, n + len(numbers) * np.arange(size))
        yield _Move(k, moved, gain, columns, step, covariance)
