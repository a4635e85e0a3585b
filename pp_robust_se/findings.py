"""What an estimate has to say beyond its numbers."""

from collections import defaultdict
from dataclasses import dataclass
from enum import StrEnum

from .errors import listing

_MANY = 3  # more findings like the first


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
        tap_pos, factor: The position or step, or the factor on the impedance or power, that fits.
        applied: The result tables allow for it. So they do for the most probable explanation, even
            if that is ambiguous.
        ambiguous: Something else, which the message names, explains the readings about as well.
            So it is if the `probability` is below 0.99, or if another tap position may fit.
        probability: The chance that this error, at this element, is real. A finding that only
            states a fact, such as skipped readings, has 1.
    """

    kind: str
    message: str
    element_type: str | None = None
    element: int | None = None
    tap_pos: float | None = None
    factor: float | None = None
    applied: bool = False
    ambiguous: bool = False
    probability: float = 1.0

    def __str__(self) -> str:
        return self.message


def summarised(findings: list[Finding]) -> list[str]:
    """Return their messages. Where many are of one kind, the first stands for all."""
    by_kind = defaultdict[object, list[Finding]](list)
    for finding in findings:
        by_kind[finding.kind if finding.element_type else id(finding)].append(finding)
    lines = []
    for first, *others in by_kind.values():
        if len(others) < _MANY:
            lines += [each.message for each in (first, *others)]
        else:
            places = listing(f"{each.element_type} {each.element}" for each in others)
            lines += [f"{first} The result's `findings` has the like for {places}."]
    return lines
