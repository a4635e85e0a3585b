"""Impedances that are all a little off."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from ..model.metered_network import MeteredNetwork
from ..model.tolerance import with_tolerance
from .hypothesis import Hypothesis, Namer, Words

LEAST, LARGEST = 0.005, 0.2  # less changes no rejection, and more is no error of line data
ACCURACY = 0.2  # relative; a smaller change of the tolerance moves few rejections


@dataclass(frozen=True, kw_only=True)
class Tolerance(Hypothesis):
    """Every impedance has an error with this relative standard deviation. The user may give it."""

    kind, is_model_error, remodels, stage = "model_tolerance", False, True, 2
    size: float
    is_given: bool = False

    @property
    def form(self) -> Hashable:
        return self.size

    def remodel(self, model: MeteredNetwork) -> MeteredNetwork:
        loose = with_tolerance(model, self.size)
        rows = len(loose.std) - len(model.std)
        rigid = np.full(rows, 1.0 if self.is_given else 1e4)  # as good as no tolerance at all
        before = np.broadcast_to(model.loosening, len(model.std))
        return replace(loose, loosening=np.append(before, rigid))

    def words(self, name: Namer) -> Words | None:
        if self.is_given:
            return None
        statement = f"the impedances are off by about {self.size:.1%} throughout"
        return Words(f"Pass model_tolerance={self.size:.2g}", statement)
