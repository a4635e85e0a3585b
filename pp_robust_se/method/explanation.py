"""One account of a snapshot: hypotheses, rejected readings, noise, and the fit under them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import TypeVar

import numpy as np

from ..arrays import Floats, Mask
from ..bad_data.snapshot import Snapshot
from ..findings import Finding
from ..hypotheses.hypothesis import Hypothesis
from ..metering.second_states import SecondStates, second_states
from ..model.metered_network import MeteredNetwork
from ..options import Options
from ..solver.problem import Iterate
from ..solver.residuals import Fit

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Explanation:
    """`objective` ranks any two of them.

    Attributes:
        snapshot: Under the hypotheses, and at the noise that was found.
        fit: Least squares on the readings that are not rejected.
        threshold: The normalised residual above which a reading is rejected.
        lam, findings: The λ of the programme that it started from, and any remark on that.
        optimum: Without refinement, the programme's own end and its value there.
        is_trial: Whether the fit has only gone far enough to give the objective.
    """

    options: Options
    hypotheses: tuple[Hypothesis, ...]
    snapshot: Snapshot
    fit: Fit
    threshold: float
    lam: float | None = None
    findings: tuple[Finding, ...] = ()
    optimum: tuple[Iterate, float] | None = None
    is_trial: bool = False

    @property
    def model(self) -> MeteredNetwork:
        return self.snapshot.model

    @property
    def end(self) -> Iterate:
        """The state for the tables, and how its iteration ended."""
        return self.optimum[0] if self.optimum else self.fit.iterate

    @property
    def x(self) -> Floats:
        return self.end.x

    @property
    def unobservable(self) -> Mask:
        """The nodes that are not observable."""
        return self.snapshot.observable.unobservable

    @cached_property
    def voltages(self) -> Floats:
        """Nodes × (angle, magnitude); NaN where they are not observable."""
        return np.where(self.unobservable[:, None], np.nan, self.model.voltages_at(self.x))

    @cached_property
    def residuals(self) -> Floats:
        """y − h(x), per unit."""
        return self.model.function.difference(self.fit.problem.values, self.end.point.h)

    @cached_property
    def true_values(self) -> Floats:
        """What each row should read, per unit."""
        if not self.snapshot.pseudo.any():
            return self.end.point.h
        return self.model.function.evaluate(self.model.without_common_errors(self.x))

    @cached_property
    def second_states(self) -> SecondStates:
        return second_states(self.model, self.fit, self.unobservable)

    @cached_property
    def unexplained(self) -> Mask:
        """The rows of net.measurement that are rejected, or that read alive on a dead element."""
        rows = self.snapshot.live_on_dead(self.threshold)
        rows[self.model.source] = self.fit.rejected[: len(self.model.source)]
        return rows


def remembered(function: Callable[[Explanation], _Value]) -> Callable[[Explanation], _Value]:
    """Work out a function of an explanation only once, as `cached_property` would."""

    @wraps(function)
    def lookup(explanation: Explanation) -> _Value:
        if (name := f"_{function.__name__}") not in vars(explanation):
            vars(explanation)[name] = function(explanation)
        return vars(explanation)[name]

    return lookup
