"""A power that has jumped since the last snapshot, as when a plant trips. That is no bad data."""

from collections.abc import Iterator

import numpy as np

from ..model.metered_network import Role
from ..model.quantities import is_power
from ..priors import PRIORS
from .offers import Context, Mode, Offer
from .readings import cost_of_one

_SMALL, _LEAST_LARGE, _MOST_LARGE = 4.0, 20.0, 1e4  # of a jump, in standard deviations of the drift


def offer(context: Context) -> Iterator[Offer]:
    """Each last value is a site with one column. A large jump is as large as a heavy flow."""
    problem, function = context.snapshot.problem, context.model.function
    if not len(rows := np.flatnonzero((context.model.meters.role == Role.LAST) & problem.active)):
        return
    node, std = function.terminal[rows], problem.std[rows]
    heavy = np.maximum(np.abs(problem.values[rows]), context.heavy_flow[node])
    large = np.clip(is_power(function.kind[rows]) * heavy / std, _LEAST_LARGE, _MOST_LARGE)
    # Large jumps get no cheaper in a batch, or a batch of bad bus readings would pass for them.
    cost = cost_of_one(context.cost**0.5) + PRIORS.large_jump
    modes = [
        Mode("jump", PRIORS.small_jump, spread=_SMALL),
        Mode("large jump", 0.0, spread=large[:, None], extra=cost),
    ]
    yield Offer(node, modes, on_rows=context.on_each(rows, std))
