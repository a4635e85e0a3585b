"""Readings with a std_dev of zero that the other readings contradict."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Mask
from ..model.accuracy import ordinary_std, working_std
from ..model.metered_network import MeteredNetwork
from ..model.quantities import is_flow
from .hypothesis import Candidate, Hypothesis, Namer
from .screen import Screen


@dataclass(frozen=True, kw_only=True)
class NotExact(Hypothesis):
    """The exact readings of flows, of the rest, or of both are as noisy as usual ones."""

    kind, is_model_error, remodels, stage = "not_exact", False, True, 2
    of_flows: tuple[bool, ...]

    @property
    def key(self) -> tuple:
        return self.kind, *self.of_flows

    def rows(self, model: MeteredNetwork) -> Mask:
        exact = model.is_reading & (model.meters.std == 0)
        return exact & np.isin(is_flow(model.function.kind), self.of_flows)

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        function, rows = model.function, self.rows(model)
        usual = ordinary_std(function, model.meters.std, model.flow_std)
        declared = np.where(rows, usual, model.meters.std)
        std = np.where(
            model.is_fallible, working_std(function, declared, model.flow_std), model.std
        )
        loosening = np.where(rows, std / model.std, model.loosening)
        return replace(
            model, meters=replace(model.meters, std=declared), std=std, loosening=loosening
        )

    def words(self, name: Namer) -> None:
        return None  # like more noise, it has a finding of the state


def propose(screen: Screen) -> Iterator[Candidate]:
    groups = [
        NotExact(base_penalty=screen.base_penalty, of_flows=(flows,)) for flows in (False, True)
    ]
    groups = [group for group in groups if group.rows(screen.model).any()]
    if len(groups) == 2:
        groups.append(NotExact(base_penalty=screen.base_penalty, of_flows=(False, True)))
    for group in groups if screen.is_suspicious else ():
        yield Candidate(group, np.inf)
