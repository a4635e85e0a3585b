"""One set of values, which can be explained anew under any hypotheses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..bad_data.snapshot import Snapshot
from ..bad_data.statistics import automatic_threshold
from ..errors import EstimationError, UnobservableError
from ..hypotheses.forecasts import Unmarked, unmarked_pseudo
from ..hypotheses.hypothesis import Hypothesis
from ..metering.meter_set import MeterSets
from ..model.metered_network import MeteredNetwork
from ..model.start import start_state
from ..options import Options
from .explanation import Explanation
from .starts import explain

Voltages = tuple[Floats, Floats]  # by bus, in pu and degrees; NaN where the no-load value holds
_KEPT_MODELS = 3


class Models:
    """A model under several sets of hypotheses. The last few are kept for the next snapshot."""

    def __init__(self, model: MeteredNetwork, allow_partial: bool) -> None:
        self._model, self._allow_partial = model, allow_partial
        self._kept: dict[tuple[Hypothesis, ...], MeterSets] = {}

    def under(self, hypotheses: tuple[Hypothesis, ...]) -> MeterSets:
        key = tuple(sorted((each for each in hypotheses if each.remodels), key=lambda h: h.stage))
        if (meter_sets := self._kept.pop(key, None)) is None:
            model = self._model
            for hypothesis in key:
                model = hypothesis.remodel(model)
            meter_sets = MeterSets(model, self._allow_partial)
        self._kept = dict([*self._kept.items(), (key, meter_sets)][-_KEPT_MODELS:])
        return meter_sets


@dataclass(frozen=True)
class Task:
    """`admits` tells which hypotheses may be considered."""

    models: Models
    values: Floats
    options: Options
    start: Voltages
    admits: Callable[[Hypothesis], bool]

    def explain(self, hypotheses: tuple[Hypothesis, ...], warm_start: Floats | None) -> Explanation:
        """Return the first explanation, or raise `UnobservableError`."""
        try:
            snapshot, given = self._snapshot(hypotheses, self.start), self.options.threshold
        except UnobservableError as error:
            if not self.models.under(()).model.origin.would_zeros_do(self.values):
                raise
            hint = "If buses without elements draw nothing, zero_injection='no_inj_bus' will do."
            raise UnobservableError(f"{error} {hint}", error.buses) from None
        automatic = automatic_threshold(int(snapshot.readings.sum()))
        threshold = automatic if given == "auto" else float(given)
        first = explain(snapshot, hypotheses, self.options, threshold, warm_start)
        if (
            first.fit.rejected.any()
            and (rows := unmarked_pseudo(first.model, first.fit, threshold)).any()
        ):
            unmarked = Unmarked(readings=first.model.readings_at(np.flatnonzero(rows)))
            return self.instead_of(first, (*hypotheses, unmarked)) or first
        return first

    def instead_of(
        self, present: Explanation, hypotheses: tuple[Hypothesis, ...], from_present: bool = False
    ) -> Explanation | None:
        """Return the explanation under other hypotheses, unless their model hides part of the grid.

        Nor may it hide a slack to which the angles are turned back, which would leave them open.
        It starts as the first one did, or else from the present voltages.
        """
        start = self.start
        if from_present:
            phases = present.model.function.network.phases
            angles, magnitudes = present.model.on_buses(present.voltages)[::phases].T
            start = magnitudes, np.degrees(angles)
        try:
            snapshot = self._snapshot(hypotheses, start)
        except EstimationError:
            return None
        hidden = snapshot.observable.unobservable
        is_adrift = any(hidden[slack] for slack, _ in snapshot.model.turning)
        if is_adrift or hidden.sum() > present.unobservable.sum():
            return None
        placed = tuple(each for each in hypotheses if each.remodels or len(each.place(snapshot)))
        return explain(snapshot, placed, self.options, present.threshold)

    def _snapshot(self, hypotheses: tuple[Hypothesis, ...], start: Voltages) -> Snapshot:
        meter_sets = self.models.under(hypotheses)
        return Snapshot.of(meter_sets, self.values, start_state(meter_sets.model, *start))
