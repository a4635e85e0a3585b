"""What an estimate has to say beyond its numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How an estimate ended."""

    SUCCESS = "success"
    NOT_CONVERGED = "not converged"
    CONTRADICTION = "exact readings contradict each other"
    IMPLAUSIBLE = "implausible state"
    UNOBSERVABLE = "unobservable"  # in a series; a single estimate raises instead


@dataclass(frozen=True)
class Finding:
    """One thing to act on. `kind` is for programs and `message` for people.

    Attributes:
        element_type, element: What a finding about the grid model is about.
        tap_pos, factor: The tap position, or the factor on the impedance, that fits.
        applied: The result tables were computed with this fault mended.
        ambiguous: Something else, which the message names, explains the readings about as well.
    """

    kind: str
    message: str
    element_type: str | None = None
    element: int | None = None
    tap_pos: float | None = None
    factor: float | None = None
    applied: bool = False
    ambiguous: bool = False

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True)
class ModelError:
    """A fault of the model in the net's terms, before it is put into words."""

    kind: str
    action: str  # what the user should do
    statement: str
    element_type: str | None = None
    element: int | None = None
    edit: tuple[str, float | None] | None = None  # that mends the net: see `adapter.edits`
    tap_pos: float | None = None
    factor: float | None = None
    is_applied: bool = True
    others: tuple[str, ...] = ()  # explanations that fit about as well
    explains: Sequence[int] = ()  # positions in net.measurement that would else be flagged
    saving: float | None = None  # of a switching, before its price

    def finding(self) -> Finding:
        if self.others:
            subject = f"{self.element_type} {self.element}" if self.element_type else "the angles"
            message = (
                f"Check {subject}: {self.statement}. They fit about as well if "
                f"{'; or if '.join(self.others[:3])}. res_bus_std_est covers both."
            )
        elif self.is_applied:
            message = f"{self.action}: {self.statement}. The results allow for that already."
        else:
            message = f"{self.action}: {self.statement}. The results do not allow for that."
        where = (self.element_type, self.element, self.tap_pos, self.factor)
        return Finding(self.kind, message, *where, self.is_applied, bool(self.others))
