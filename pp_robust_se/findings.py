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


@dataclass(frozen=True)
class Finding:
    """One thing to act on. `kind` is for programs and `message` for people.

    A finding about the grid model names its element, and for a tap the position that fits.
    """

    kind: str
    message: str
    element_type: str | None = None
    element: int | None = None
    tap_pos: float | None = None

    def __str__(self) -> str:
        return self.message
