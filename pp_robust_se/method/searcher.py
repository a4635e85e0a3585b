"""Runs the loop on one snapshot and one model, from any start, and keeps the best explanation."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..bad_data.noise import rough_noise
from ..bad_data.snapshot import Snapshot
from ..hypotheses.catalogue import Catalogue
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.offers import Context
from ..hypotheses.readings import gross_size
from ..search.search import Challenged
from ..solver.problem import Iterate
from .correction import corrected
from .explanation import Explanation
from .learning import Learner
from .loop import settle
from .programme import Programme
from .task import Task

CLEAR_NOISE = 1.6  # times std_dev; gross errors alone can make the programme show up to that


def robust_loss(residual: Floats) -> float:
    """Return a misfit that counts small residuals by their squares, and large ones by logs."""
    return float(2 * np.log1p(residual**2 / 2).sum())


class Searcher:
    """Searches one snapshot. To make one is to run the programme, which gives the first start.

    Attributes:
        hypotheses: The errors that the snapshot's model already allows for.
        is_warm: Whether the programme has begun at the state of a like snapshot.
        rough: The state at which the programme has ended.
        robust_loss: How badly that state fits the readings that are not exact.
        best: The best explanation so far.
    """

    best: Explanation

    def __init__(
        self,
        task: Task,
        snapshot: Snapshot,
        hypotheses: tuple[Hypothesis, ...],
        threshold: float,
        warm_start: Floats | None = None,
    ) -> None:
        self.task, self.snapshot, self.options = task, snapshot, task.options
        self.hypotheses, self.threshold = hypotheses, threshold
        self.programme = Programme(snapshot, task.options, threshold)
        self.is_warm, start = warm_start is not None, snapshot.start
        if warm_start is not None:
            start = np.where(snapshot.problem.pinned, start, warm_start)
        self.rough = self.programme.approach(start, self.is_warm)
        residual = self.rough.point.residual[snapshot.problem.noisy]
        dead = snapshot.live_on_dead(threshold)
        on_dead = snapshot.values[dead] / snapshot.model.dead_std[dead]
        self.robust_loss = robust_loss(np.append(residual, on_dead))

    def from_state(
        self, rough: Iterate, balance: Floats | float, recalls: bool = False
    ) -> Explanation:
        """Search from the rows whose residuals stand out, at the `balance` that each row had.

        If it `recalls`, it also starts from the errors and the noise of the snapshot before.
        """
        snapshot, residual, memory = self.snapshot, rough.point.residual, self.task.memory
        noise = rough_noise(residual[snapshot.readings], snapshot.redundancy)
        if recalls and memory.noise is not None and noise.max() < CLEAR_NOISE * memory.noise.max():
            snapshot = snapshot.at_noise(memory.noise)
        elif noise.max() > CLEAR_NOISE:
            snapshot = snapshot.at_noise(noise)
        residual = residual / snapshot.noise_by_row
        is_off = np.abs(residual) * balance > self.threshold

        size = gross_size(residual[is_off & snapshot.readings & ~snapshot.prior.impossible])
        size = memory.gross_size if recalls and memory.gross_size and len(memory.bad) else size
        catalogue = Catalogue.of(Context(snapshot, self.threshold, size), self.task.families)
        catalogue = memory.recalled(catalogue)
        row, modes = catalogue.row_of_site, catalogue.first_modes.copy()
        off = np.flatnonzero((row >= 0) & (is_off | snapshot.prior.impossible)[row])
        modes[off] = catalogue.sites.likeliest_errors(off, residual[row[off]])
        modes = memory.first_modes(catalogue, modes, residual) if recalls else modes
        return self.from_modes(catalogue, modes, rough.x, self.hypotheses, rough.iterations)

    def from_best(self, modes: Ints, x: Floats) -> Explanation:
        """Search from the best explanation with a few other modes, and from the state x."""
        settled, hypotheses = self.best.settled, self.best.remodelling
        catalogue = settled.fit.catalogue
        settled.fit.drop_equations()  # or a large grid would have two sets of them in memory
        return self.from_modes(catalogue, modes, x, hypotheses, challenged=settled.challenged)

    def from_modes(
        self,
        catalogue: Catalogue,
        modes: Ints,
        x: Floats,
        hypotheses: tuple[Hypothesis, ...],
        iterations: int = 0,
        learns: bool = True,
        challenged: Challenged | None = None,
    ) -> Explanation:
        """Search from these modes and the state x, which has taken so many `iterations`.

        The `hypotheses` have made the model of the catalogue.
        """
        learner = Learner(hypotheses, learns)
        settled = settle(self.task, catalogue, modes, x, learner, challenged)
        settled = settled._replace(iterations=max(settled.iterations, iterations))
        found = corrected(settled, learner.hypotheses, self.options)
        programme = self.programme
        return replace(
            found, lam=programme.lam, findings=programme.findings, at_start=self.robust_loss
        )
