"""The report of one estimate."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import listing
from .document import Document, Section
from .words import amount, counted

_ACTIONS = {
    "reversed sign": "Reverse",
    "factor 1000": "Correct the unit of",
    "kV given": "Correct the unit of",
    "dead meter": "Restore",
    "wrong ratio": "Correct the ratio of",
    "swapped bays": "Swap back",
    "stale substation": "Restore the link to",
    "wrong phase": "Correct the phase of",
    "wrong clock": "Correct the clock of",
}


class BadMeter(NamedTuple):
    """The worst reading of one error of the meters, with its values in this `unit`.

    Attributes:
        others: The further rows of net.measurement that have the same error.
        instead: The rows that were kept, but may be the bad ones in its place.
    """

    place: str
    value: float
    expected: float
    unit: str
    reason: str
    others: Sequence
    instead: Sequence

    def cells(self) -> tuple[str, str, str, str]:
        action = next(
            (verb for cause, verb in _ACTIONS.items() if self.reason.startswith(cause)), "Check"
        )
        what, why = f"{action} {self.place}", self.reason
        what += f", with row {listing(self.others, 4)}" if len(self.others) else ""
        why += f"; or else row {listing(self.instead, 4)} is bad" if len(self.instead) else ""
        return what, amount(self.value, self.unit), amount(self.expected, self.unit), why


def of_bad_meters(meters: Sequence[BadMeter], hidden: int) -> Section:
    columns = "What to do", "Reads", "Expected", "Cause"
    sentence = "{0}: it reads {1}, where {2} is expected ({3})."
    rows = [each.cells() for each in meters]
    return Section("Bad readings", columns, sentence, rows, "net.res_measurement_est", hidden)


def of_failure(message: str, findings: Sequence[str]) -> Document:
    sections = [Section.of_sentences("Findings", findings)]
    return Document("State estimate", f"The estimate failed. {message}", sections)


def of_success(
    lam: float | None,
    counts: Mapping[str, int],
    findings: Sequence[str],
    limits: Section | None,
    meters: Section | None,
    losses: tuple[float, float],
) -> Document:
    told = [f"{count} {name}" for name, count in counts.items() if count and name != "in all"]
    headline = "The estimate succeeded" + ("" if lam is None else f" (lam = {lam:.3g})")
    headline += f", from {counted(counts.get('in all', 0), 'reading')}"
    headline += f": {', '.join(told)}." if told else "."
    power, std = losses
    lost = [f"The branches lose {amount(power, 'MW', std)} in all."] if np.isfinite(power) else []
    sections = [
        limits,
        Section.of_sentences("Findings", findings, "the result's `findings`"),
        meters,
        Section.of_sentences("Losses", lost),
    ]
    return Document("State estimate", headline, [each for each in sections if each])
