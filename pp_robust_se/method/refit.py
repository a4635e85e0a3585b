"""The explanation that results when hypotheses are added or dropped, from the present state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ..arrays import Floats, Ints, Mask
from ..bad_data.identification import identify
from ..bad_data.rejections import Rejections
from ..hypotheses.hypothesis import Hypothesis, under
from ..model.network import Network
from .explanation import Explanation
from .sizes import ROUGH_TOLERANCE, fit_sizes

_TRIAL_STEPS, _TRIAL_ROUNDS = 6, 4  # of least squares and of rejections; a right trial needs fewer
_TRIAL_REACH = 4  # branches; rejections further from any change stay as they are


def refit(
    before: Explanation,
    hypotheses: Sequence[Hypothesis],
    x: Floats,
    rejected: Mask,
    is_trial: bool = False,
    penalties: Floats | None = None,
    may_be_noise: bool = True,
) -> Explanation:
    """Return the explanation under just these hypotheses, from this state and these rejections.

    A trial fits only the new hypotheses, which must come last, and the rejections near them. With
    `penalties`, the rejected readings have a say in their size. The noise is learnt anew if what
    they explain `may_be_noise`.
    """
    hypotheses, function = tuple(hypotheses), before.snapshot.as_read.model.function
    snapshot, changed = under(before.snapshot, hypotheses), {*hypotheses} ^ {*before.hypotheses}
    moved = rejected != before.fit.rejected
    if not moved.any() and all(each.on(snapshot).only_excuses for each in changed):
        same = replace(snapshot, problem=before.fit.problem)
        return replace(before, hypotheses=hypotheses, snapshot=same)

    places = np.concatenate([function.terminal[moved], *(each.place(snapshot) for each in changed)])
    distance = nearest(function.network, [places])[1][function.terminal]
    first = len({*hypotheses} & {*before.hypotheses}) if is_trial else 0
    limits = (ROUGH_TOLERANCE, _TRIAL_STEPS) if is_trial else before.options.limits
    learns_noise = may_be_noise and snapshot.noise.max() > 1  # else the declared one has stood
    alternatives, fit = before.fit.alternatives, None
    for _ in range(2 if is_trial else 3):  # under other rejections or noise, a size may differ
        sized, snapshot, x, rough = fit_sizes(
            snapshot, hypotheses, first, x, rejected, penalties, fit
        )
        if fit is not None and sized == hypotheses:
            break
        hypotheses, rejections = sized, Rejections(snapshot, before.threshold, rejected)
        rejections.exchange_due &= distance <= (1 if is_trial else 2)
        rejections.moves_left[is_trial & (distance > _TRIAL_REACH)] = 0
        rejections.alternatives, rounds = alternatives, _TRIAL_ROUNDS if is_trial else None
        noise = snapshot.noise
        snapshot, fit = identify(snapshot, x, rejections, limits, learns_noise, rounds, rough)
        if np.array_equal(fit.rejected, rejected) and np.array_equal(noise, snapshot.noise):
            break
        x, rejected, alternatives = fit.iterate.x, fit.rejected, fit.alternatives
    assert fit is not None
    return replace(before, hypotheses=hypotheses, snapshot=snapshot, fit=fit, is_trial=is_trial)


def nearest(network: Network, places: Sequence[Ints]) -> tuple[Ints, Floats]:
    """Return for each node the nearest of these places, or −1, and the branches in between."""
    owner = np.full(network.size + 1, -1)
    for number, nodes in enumerate(places):
        owner[nodes] = number
    distance, _, source = dijkstra(
        network.adjacency,
        indices=np.flatnonzero(owner >= 0),
        return_predecessors=True,
        min_only=True,
    )
    return owner[np.maximum(source, -1)], distance
