"""What happens to one snapshot, from the top.

1. A `Searcher` runs the paper's programme. `starts.explain` goes on with the `loop` of fit and
   search.
2. A few errors are beyond any tangent, such as a convention of the whole snapshot. Each that may
   fit gets an explanation of its own, and the objective ranks those.
3. `conclude` reads the flags, the findings and the uncertainty from the best one and its rivals.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..bad_data.statistics import automatic_threshold
from ..errors import EstimationError, UnobservableError
from ..findings import Status
from ..hypotheses import families as known
from ..hypotheses.families import Families
from ..hypotheses.forecasts import Unmarked, unmarked_pseudo
from ..hypotheses.hypothesis import Hypothesis
from ..hypotheses.tolerance import Tolerance
from ..model.metered_network import MeteredNetwork
from ..options import Options
from ..solver import least_squares
from .diagnosis import verdicts_of
from .effort import Effort
from .estimate import Estimate, conclude
from .explanation import Explanation
from .first_model import first_explanation
from .memory import Memory
from .other_models import explain_instead, model_of, ranked_models, screen_as_read
from .refusal import why_refused
from .searcher import Searcher
from .starts import is_unique
from .task import Models, Task, Voltages


class Estimator:
    """Estimates the snapshots of one metered network. Each may start from the one before."""

    def __init__(self, model: MeteredNetwork, options: Options, start: Voltages) -> None:
        self.model, self.options, self._start = model, options, start
        self._models, tolerance = Models(model, options.allow_partial), options.model_tolerance
        is_given = not isinstance(tolerance, str) and tolerance > 0
        self._given = (Tolerance(size=float(tolerance), is_given=True),) if is_given else ()
        # The last state, and the hypotheses that made its model. Set it to None to begin anew.
        self.warm_start: tuple[tuple[Hypothesis, ...], Floats] | None = None

    def estimate(
        self,
        values: Floats,
        families: Families = known.EVERYTHING,
        admits: Callable[[Hypothesis], bool] = lambda _: True,
        with_uncertainty: bool = True,
        memory: Memory | None = None,
    ) -> Estimate:
        """Return the estimate, with any failure in its status, or raise `UnobservableError`.

        It looks for these `families` of errors, and takes only the hypotheses that it `admits`.
        It starts from the `memory` of earlier snapshots, if there is one.
        """
        if not self.options.searches:
            families, memory = known.READINGS, None
        task = Task(
            models=self._models,
            values=values,
            options=self.options,
            start=self._start,
            families=families,
            admits=admits,
            effort=Effort(len(self.model.std)),
            learns_tolerance=families is known.EVERYTHING,
            memory=memory.only(admits) if memory else Memory(),
        )
        first = self._first(task)
        likeliest, *others = ranked_models(task, first)
        if marked := _with_forecasts_marked(task, likeliest):
            likeliest, *others = ranked_models(task, marked)

        if reason := why_refused(likeliest):
            uncorrected = replace(likeliest, hypotheses=())
            verdicts = verdicts_of(uncorrected, likeliest, others, admits)
            return Estimate(Status.IMPLAUSIBLE, reason, uncorrected, likeliest, verdicts, None)
        # If an error may only be reported, estimate again without it. The readings that it has
        # explained then get flagged.
        best = likeliest
        if not all(map(self._applies, likeliest.hypotheses)):
            applied = tuple(filter(self._applies, likeliest.remodelling))
            task = task if self.options.mend_model else replace(task, families=known.METERS)
            best = explain_instead(task, first, applied) or first
        estimate = conclude(best, likeliest, others, admits, with_uncertainty)
        return replace(estimate, remarks=task.effort.findings())

    def _first(self, task: Task) -> Explanation:
        """Return the explanation on the last snapshot's model, or else on the one that is given."""
        hypotheses = (*self._given, *task.memory.model)
        try:
            snapshot, given = task.snapshot_under(hypotheses), self.options.threshold
        except EstimationError as error:
            if task.memory.model:
                return self._first(replace(task, memory=replace(task.memory, model=())))
            if not isinstance(error, UnobservableError) or not self.model.origin.would_zeros_do(
                task.values
            ):
                raise
            hint = "If buses without elements draw nothing, zero_injection='no_inj_bus' will do."
            raise UnobservableError(f"{error} {hint}", error.buses) from None
        automatic = automatic_threshold(int(snapshot.readings.sum()))
        threshold = automatic if given == "auto" else float(given)
        if self.options.algorithm.startswith("wls"):
            nothing, limits = np.zeros(len(snapshot.readings), bool), self.options.limits
            fit = least_squares.fit(snapshot.problem, snapshot.start, nothing, *limits)
            return Explanation(self.options, hypotheses, snapshot, fit, threshold)
        state = self.warm_start[1] if self.warm_start and self.warm_start[0] == hypotheses else None
        searcher = Searcher(task, snapshot, hypotheses, threshold, state)
        first = first_explanation(searcher)
        may_serve = first.remodelling == hypotheses and self.options.refines and is_unique(first)
        self.warm_start = (hypotheses, first.x) if may_serve else None
        return first

    def _applies(self, hypothesis: Hypothesis) -> bool:
        return hypothesis.is_applicable and (
            self.options.mend_model or not hypothesis.is_model_error
        )


def _with_forecasts_marked(task: Task, found: Explanation) -> Explanation | None:
    """Return the explanation with coarse readings taken for forecasts, if that could account for
    its flags. The rows are forecasts or they are not, so the objective has no say in this."""
    if not found.fit.rejections and not found.error_at:
        return None
    rows = unmarked_pseudo(found.model, screen_as_read(found).fit, found.threshold)
    if not rows.any():
        return None
    unmarked = Unmarked(readings=found.model.readings_at(np.flatnonzero(rows)))
    return explain_instead(task, found, (*model_of(task, found), unmarked))
