"""What all faults have in common: what they change, and what they cost."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints, Mask
from ..findings import ModelError
from ..solver.residuals import Fit
from .causes import GROSS


def _none() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fault:
    """One event that makes several readings wrong, or the model.

    Attributes:
        price: −2 log of its prior odds, in the unit of Σ r².
        count: How many faults of its kind it stands for.
        rows: The readings that it makes wrong.
        corrected: Their right values. Without them, the fault's price pays for their flags.
        std: Their standard deviations, if those move with the values.
        branches, admittance: The branches that it changes, and their right two-ports.
        states: Those that it sets free.
    """

    is_of_model: ClassVar[bool] = False
    cause: ClassVar[int] = GROSS  # of its bad readings

    price: float
    count: int = 1
    rows: Ints = field(default_factory=_none)
    corrected: Floats | None = None
    std: Floats | None = None
    branches: Ints = field(default_factory=_none)
    admittance: Complexes = field(default_factory=lambda: np.zeros((0, 2, 2), complex))
    states: Ints = field(default_factory=_none)

    @property
    def identity(self) -> tuple:
        """The same for all values of its parameter."""
        return type(self), self.rows.tobytes(), self.branches.tobytes(), self.states.tobytes()

    @property
    def only_excuses(self) -> bool:
        """It pays for the flags of its rows, and changes nothing."""
        return bool(len(self.rows)) and self.corrected is None

    def misfit(self, fit: Fit) -> float:
        """A further cost, for flagged rows that do not read as this fault would make them."""
        return 0.0

    def hidden_errors(self, fit: Fit) -> Floats:
        """For each of its rows, in standard deviations: an error that a kept one may still have."""
        return np.zeros(len(self.rows))

    def variants(self) -> list["Fault"]:
        """Other forms of the same fault, between which the readings must choose."""
        return []

    def moved(self, steps: float) -> "Fault | None":
        """With its free parameter this many small steps further; None if it has none."""
        return None

    def within_limits(self, steps: float) -> float:
        """As many of these steps as `moved` would take."""
        return steps

    def as_model_error(self, x: Floats) -> ModelError:
        """A fault of the model in the net's terms."""
        raise NotImplementedError


class Nominee(NamedTuple):
    """A fault that the linear screen finds worth a trial."""

    fault: Fault
    saving: float  # NaN where only the flags that it explains can tell
    rows: Ints
    effect: Floats  # on these rows, in standard deviations
    is_linear: bool  # it barely moves the state, so that the screen's saving is the true one


class Trial(NamedTuple):
    """What a refit with a nominee mended has shown."""

    fault: Fault  # with its parameters fitted
    saving: float  # before its price
    flagged: Ints  # the rows that it flags anew
    cleared: Ints  # the rows that it takes back
    forecast: float  # the screen's saving, which shows when the trial is out of date

    def applied_to(self, rejected: Mask, undo: bool = False) -> None:
        rejected[self.flagged], rejected[self.cleared] = not undo, undo
