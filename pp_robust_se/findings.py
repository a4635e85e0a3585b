"""What an estimate has to say beyond its numbers."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How an estimate ended."""

    SUCCESS = "success"
    NOT_CONVERGED = "not converged"
    CONTRADICTION = "exact readings contradict each other"
    IMPLAUSIBLE = "implausible state"
    UNOBSERVABLE = "unobservable"  # in a series; a single estimate raises instead
    NO_MODEL = "grid cannot be modelled"  # likewise


@dataclass(frozen=True)
class Finding:
    """One thing to act on. `kind` is for programs and `message` for people.

    Attributes:
        element_type, element: What a finding about the grid model is about.
        tap_pos, factor: The tap position, or the factor on the impedance, that fits.
        applied: The result tables allow for it. So they do for the most probable explanation, even
            if that is ambiguous.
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
