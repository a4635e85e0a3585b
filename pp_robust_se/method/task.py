"""One set of values with its options, which can be put on other models of the net."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Floats
from ..bad_data.snapshot import Snapshot
from ..hypotheses.families import Families
from ..hypotheses.hypothesis import Hypothesis
from ..metering.meter_set import MeterSets
from ..model.metered_network import MeteredNetwork
from ..model.start import start_state
from ..options import Options
from .effort import Effort
from .memory import Memory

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
    """What is to be explained, and by what.

    Attributes:
        families: The errors to look for.
        admits: False for a hypothesis that the caller knows to be false.
        memory: What the snapshots before have shown.
    """

    models: Models
    values: Floats
    options: Options
    start: Voltages
    families: Families
    admits: Callable[[Hypothesis], bool]
    effort: Effort
    learns_tolerance: bool
    memory: Memory

    def snapshot_under(self, hypotheses: tuple[Hypothesis, ...]) -> Snapshot:
        """Return the values on the model that these hypotheses make, or raise `EstimationError`."""
        meter_sets = self.models.under(hypotheses)
        model, powers = meter_sets.model, self.memory.powers
        problem = powers and powers.given_to(model, model.problem(self.values))
        return Snapshot.of(meter_sets, self.values, start_state(model, *self.start), problem)
