"""Screens the branches for a flow that the model lacks.

A wrong tap, or a branch in the wrong state, shows as power that passes between two nodes without
the model's knowledge. The screen asks how far the cost would fall if that power were free. It
only nominates: a finding takes a refit with the mended model.
"""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from ..model.case import Case, Scope
from ..model.rows import Kind
from ..model.shares import selection
from .identification import Fit

PROBES = 6
EXAMINED = 24


class Screen:
    """The fit with every flagged reading back in, weighted so that it costs just its price."""

    def __init__(self, case: Case, fit: Fit, threshold: float) -> None:
        self.case, problem = case, fit.problem
        self.unit = problem.std * fit.noise_scale
        r = fit.residual / fit.noise_scale
        tolerated = np.minimum(1.0, threshold**2 / np.maximum(r**2, 1e-12))
        self.weights = problem.active * np.where(fit.aside, tolerated, 1.0)
        self.gain = problem.gain(fit.iterate.point, self.weights)
        self.force = self.weights * self.gain.unexplained(r)

    def savings(self, nodes: Ints, ends: Ints, worthwhile: float) -> Floats:
        """For each pair of nodes, with its branch ends if any: the fall in cost, or 0 if that is
        clearly less than `worthwhile`."""
        effects = self._effects(nodes, ends)
        pull = np.column_stack([effect @ self.force for effect in effects])
        # The information on each flow is the variance of its pull under pure noise.
        noise = np.random.default_rng(0).standard_normal((PROBES, len(self.weights)))
        root = np.sqrt(self.weights)
        noise /= np.where(root > 0, root, 1.0)
        forces = np.column_stack([self.weights * self.gain.unexplained(row) for row in noise])
        spread = np.column_stack([np.mean((effect @ forces) ** 2, axis=1) for effect in effects])
        rough = np.sum(pull**2 / np.maximum(spread, 1e-300) * (spread > 1e-9), axis=1)

        savings = np.zeros(len(nodes))
        for k in np.argsort(-rough)[: min(EXAMINED, np.sum(rough > worthwhile / 2))]:
            savings[k] = self._regress(np.array([_row(effect, k) for effect in effects]))[1]
        return savings

    def multiple_of(self, change: Floats) -> float:
        """How many times this change of h, in per unit, would best explain the residuals."""
        return float(self._regress((change / self.unit)[None])[0][0])

    def _regress(self, effects: Floats) -> tuple[Floats, float]:
        left = np.array([self.gain.unexplained(effect) for effect in effects])
        information, pull = (left * self.weights) @ left.T, effects @ self.force
        # What the state can absorb entirely is no evidence for anything.
        information += np.diag(1e-12 * (effects**2 @ self.weights) + 1e-300)
        amounts = np.linalg.solve(information, pull)
        return amounts, float(amounts @ pull)

    def _effects(self, nodes: Ints, ends: Ints) -> list[sp.csr_array]:
        """Pairs × rows: what one unit of P, and of Q, from the first node to the second reads."""
        function, meters = self.case.function, self.case.meters
        size, places = function.network.size, function.network.size + function.network.ends.size
        on_branch = meters.scope == Scope.BRANCH_END
        place = np.where(on_branch, size + meters.target, function.terminal)
        reads = np.where(on_branch, 1.0, -meters.node_share) / self.unit
        ends = np.where(ends >= 0, size + ends, -1)
        flow = selection(nodes[:, 0], places) + selection(ends[:, 0], places)
        flow -= selection(nodes[:, 1], places) + selection(ends[:, 1], places)
        effects = []
        for kind in (Kind.P, Kind.Q):
            rows = np.flatnonzero(function.kind == kind)
            sees = sp.csr_array((reads[rows], (place[rows], rows)), shape=(places, len(place)))
            effects.append(flow @ sees)
        return effects


def _row(matrix: sp.csr_array, k: int) -> Floats:
    entries = slice(matrix.indptr[k], matrix.indptr[k + 1])
    return np.bincount(matrix.indices[entries], matrix.data[entries], matrix.shape[1]).astype(float)
