"""A fault as one snapshot sees it, in terms that hold for the whole series."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes
from ..faults.causes import GROSS, REVERSED, SWAPPED
from ..findings import ModelError


@dataclass(frozen=True, eq=False, slots=True)
class Hypothesis:
    """A fault of the model has an `error`. One of the meters has a `cause` and `rows`.

    Attributes:
        saving: How far it lowers the cost of flags alone, before its `price`.
        lead: The same beside the snapshot's cheapest explanation.
        is_named: The snapshot found it, as its answer or as an alternative.
        is_sure: As its only answer.
        is_hint: It did not name it, but its residuals point that way.
        rows, explains: Positions in net.measurement: its own, and those whose flags it explains.
        two_ports: Those of its element's branches, with which other snapshots can test it.
        meter: The reading that could best stand in for it; −1 if none.
        over_meter: The lead over a lasting fault of that reading's device.
        over_one_row: The lead over the same error on just one of its `rows`.
        contest: The same for the explanations of one conflict in one snapshot.
    """

    saving: float
    price: float
    lead: float
    is_named: bool = False
    is_sure: bool = False
    is_hint: bool = False
    error: ModelError | None = None
    cause: int = GROSS
    rows: tuple[int, ...] = ()
    explains: tuple[int, ...] = ()
    factor: float | None = None
    two_ports: Complexes | None = None
    meter: int = -1
    over_meter: float = np.inf
    over_one_row: float = np.inf
    contest: int = -1

    @property
    def site(self) -> tuple:
        """Shared by the faults that cannot hold at once, such as the positions of one tap."""
        if self.error is None:
            return self.cause, *self.rows
        if self.error.edit is None:
            return self.error.kind, self.error.element, self.error.action.split(" to ")[0]
        return self.error.element_type, self.error.element

    @property
    def is_testable(self) -> bool:
        """Whether its effect is known, so that any snapshot can speak to it."""
        return self.two_ports is not None or bool(self.factor) or self.cause in (REVERSED, SWAPPED)

    @property
    def form(self) -> tuple:
        """Which of those it is."""
        if self.error is None or self.error.edit is None:
            return ()
        return self.error.edit if self.error.kind == "tap_position" else (self.error.kind,)
