"""Readings with a std_dev of zero that the other readings contradict."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model.accuracy import is_flow, ordinary_std, working_std
from ..model.metered_network import MeteredNetwork
from .explanation import Explanation


def loosened(model: MeteredNetwork) -> Iterator[MeteredNetwork]:
    """Yield the models in which the exact voltages, the exact flows, or both are ordinary."""
    exact, flow = model.is_reading & (model.meters.std == 0), is_flow(model.function.kind)
    groups = [rows for rows in (exact & ~flow, exact & flow) if rows.any()]
    for rows in groups + [exact] * (len(groups) == 2):
        usual = ordinary_std(model.function, model.meters.std, model.flow_std)
        declared = np.where(rows, usual, model.meters.std)
        yield replace(
            model,
            meters=replace(model.meters, std=declared),
            std=np.where(
                model.is_fallible, working_std(model.function, declared, model.flow_std), model.std
            ),
            not_exact=model.not_exact + int(rows.sum()),
        )


def freedom_gained(loose: Explanation, strict: MeteredNetwork) -> float:
    """Return the Occam factor, as a cost, of the looser model: it fits any values better."""
    fit = loose.fit
    was_exact = (strict.meters.std == 0) & fit.problem.noisy & ~fit.rejected
    stiffer = np.where(was_exact, fit.problem.std / strict.std, 1.0) ** 2
    gain = fit.problem.gain(fit.iterate.point, fit.gain.weights * stiffer)
    return fit.gain.log_determinant - gain.log_determinant + float(np.log(stiffer).sum())
