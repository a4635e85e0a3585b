"""From values to a snapshot: observability, the start and the prior."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Mask
from ..faults.fault import Fault
from ..faults.plausibility import drops_per_std, prior_for
from ..faults.snapshot import Snapshot, mend_problem
from ..metering.meter_set import MeterSet
from ..metering.observability import observable_part
from ..model import currents
from ..model.metered_network import MeteredNetwork
from ..solver.problem import Problem

KEPT = 3  # sets of readings


class SnapshotFactory:
    """Keeps what snapshots with the same readings have in common."""

    def __init__(self, model: MeteredNetwork, allow_partial: bool) -> None:
        self.model, self.allow_partial = model, allow_partial
        self._drop_per_std = drops_per_std(model)
        self._kept: dict[bytes, MeterSet] = {}

    def prepare(
        self, values: Floats, start: Floats | None = None, faults: Sequence[Fault] = ()
    ) -> Snapshot:
        """With these faults mended from the start. Raises `UnobservableError`."""
        model, problem = self.model, self.model.problem(values)
        no_current = np.zeros(len(problem.active), bool)
        meter_set = self._meter_set(problem, no_current)
        x = model.no_load_state
        if start is not None:  # it has no states for a tolerance
            x = np.append(start, x[len(start) :])
        if (meter_set.observable.rows & model.function.reads_current).any():
            mended = mend_problem(meter_set.observable.restrict(problem), faults)
            x, vanishing = currents.warm_up(model, mended, x)
            model, problem, no_current = currents.with_small_phasors(model, problem, vanishing)
            meter_set = self._meter_set(problem, no_current)
        problem = meter_set.observable.restrict(problem)
        prior = prior_for(model, problem, self._drop_per_std)
        snapshot = Snapshot(model, problem, prior, x, no_current, meter_set)
        return snapshot.with_faults(faults) if faults else snapshot

    def _meter_set(self, problem: Problem, no_current: Mask) -> MeterSet:
        key = (problem.active & ~no_current).tobytes()
        meter_set = self._kept.pop(key, None)
        if meter_set is None:
            observable = observable_part(self.model, problem, self.allow_partial, no_current)
            meter_set = MeterSet(observable, observable.restrict(problem), self.model)
        self._kept = dict([*self._kept.items(), (key, meter_set)][-KEPT:])
        return meter_set
