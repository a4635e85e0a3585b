"""Screens the branches for a flow that the model lacks.

A wrong tap, or a branch in the wrong state, shows as power that passes between two nodes without
the model's knowledge. The screen asks how far the cost would fall if that power were free. It
only nominates: a finding takes a refit with the mended model.
"""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..model.metered_network import MeteredNetwork, Scope
from ..model.rows import Kind
from ..solver.gain import Gain
from ..solver.residuals import Fit

COHERENT = 16.0  # the squared sum of a link's normalised residuals, over their number
CLUSTER = 1.8  # the same, as a multiple of what one flag gives
LEANING = 3.0  # two neighbouring voltmeters this far off, in one direction, are a cluster too
REACH = 4  # links
PROBES = 8
EXAMINED = 24


class Screen:
    """Works on the fit with every flagged reading back in, weighted so that it costs its price.

    A *place* is a node or a branch end, for P or for Q. A link has up to four of each.
    """

    def __init__(self, model: MeteredNetwork, fit: Fit, threshold: float) -> None:
        self.fit, self.threshold = fit, threshold
        function, meters = model.function, model.meters
        self.nodes = function.network.size
        self.places = self.nodes + function.network.ends.size + 1  # the last stands for none
        on_branch = meters.scope == Scope.BRANCH_END
        place = np.where(on_branch, self.nodes + meters.target, function.terminal)
        self.place = 2 * place + (function.kind == Kind.Q)
        is_power = fit.problem.active & ((function.kind == Kind.P) | (function.kind == Kind.Q))
        self.sign = is_power * np.where(on_branch, 1.0, -meters.node_share)
        self.is_voltage, self.terminal = function.kind == Kind.V, function.terminal
        self.unit = fit.problem.std * fit.noise_scale

    def savings(self, nodes: Ints, ends: Ints, eligible: Mask, worthwhile: float) -> Floats:
        """For each `eligible` link, by its two nodes and branch ends: the fall in cost, or 0 if
        that is clearly less than `worthwhile`. Each of three tests is dearer than the one before.

        The fit may have blamed another branch of the same loop, or the voltmeters behind it. So
        a cluster is reason to examine the links near it, whatever their own residuals.
        """
        places = np.column_stack([nodes, np.where(ends >= 0, self.nodes + ends, -1)])
        fit, savings = self.fit, np.zeros(len(nodes))
        lean = np.sign(fit.residual) * np.minimum(fit.normalised / fit.noise_scale, self.threshold)
        count = self._at_places(np.abs(self.sign) * (lean != 0))[places].sum(axis=1)
        through = self._through(places, self.sign * lean)
        coherence = np.sum(through**2 / np.maximum(count, 1), axis=1)
        voltage = np.bincount(self.terminal, lean * self.is_voltage, self.nodes + 1)[nodes]
        is_level_off = (voltage.min(axis=1) > LEANING) | (voltage.max(axis=1) < -LEANING)
        near = (coherence > CLUSTER * self.threshold**2) | is_level_off
        for _ in range(REACH if near.any() else 0):
            near = np.isin(nodes, nodes[near & (nodes >= 0).all(axis=1)]).any(axis=1) | near
        links = np.flatnonzero(eligible & ((coherence > COHERENT) | near))
        if not len(links):
            return savings

        # The information on a flow is the variance of its pull under pure noise.
        reads, weights = self.sign / self.unit, self._gain.weights
        noise = np.random.default_rng(0).standard_normal((PROBES, len(weights)))
        noise /= np.sqrt(np.where(weights > 0, weights, 1.0))
        forces = [self._force, *(weights * self._gain.unexplained(row) for row in noise)]
        pulls = np.array([self._through(places[links], reads * force) for force in forces]) ** 2
        rough = np.sum(pulls[0] / np.maximum(pulls[1:].mean(axis=0), 1e-300), axis=1)

        for k in links[np.argsort(-rough)[: min(EXAMINED, np.sum(rough > 0.6 * worthwhile))]]:
            flow = np.zeros(self.places)
            np.add.at(flow, places[k], [1, -1, 1, -1])
            effect = reads * flow[self.place // 2]
            savings[k] = self._regress(np.array([effect * (self.place % 2 == q) for q in (0, 1)]))[
                1
            ]
        return savings

    def multiple_of(self, change: Floats) -> float:
        """How many times this change of h, in per unit, would best explain the residuals."""
        return float(self._regress((change / self.unit)[None])[0][0])

    @cached_property
    def _gain(self) -> Gain:
        fit = self.fit
        tolerated = (self.threshold * fit.noise_scale) ** 2 / np.maximum(fit.residual**2, 1e-12)
        weights = np.where(fit.rejected, np.minimum(tolerated, 1.0), fit.problem.active)
        return fit.problem.gain(fit.iterate.point, weights)

    @cached_property
    def _force(self) -> Floats:
        return self._gain.weights * self._gain.unexplained(self.fit.residual / self.fit.noise_scale)

    def _at_places(self, by_row: Floats) -> Floats:
        return np.asarray(np.bincount(self.place, by_row, 2 * self.places), float).reshape(-1, 2)

    def _through(self, places: Ints, by_row: Floats) -> Floats:
        """Links × (P, Q): the sum over a link's first side, less that over its second."""
        return np.einsum("lpk,p->lk", self._at_places(by_row)[places], [1.0, -1.0, 1.0, -1.0])

    def _regress(self, effects: Floats) -> tuple[Floats, float]:
        weights = self._gain.weights
        left = np.array([self._gain.unexplained(effect) for effect in effects])
        information, pull = (left * weights) @ left.T, effects @ self._force
        # What the state can absorb entirely is no evidence for anything.
        information += np.diag(1e-12 * (effects**2 @ weights) + 1e-300)
        amounts = np.linalg.solve(information, pull)
        return amounts, float(amounts @ pull)
