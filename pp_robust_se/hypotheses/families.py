"""Every family of hypotheses, and when it is worth asking for its candidates."""

from collections.abc import Callable, Iterator

from . import (
    branches,
    conventions,
    devices,
    exactness,
    injections,
    labels,
    open_points,
    phases,
    ratios,
    references,
    shunts,
    switches,
    taps,
    tolerance,
)
from .hypothesis import Candidate
from .screen import Screen

Family = Callable[[Screen], Iterator[Candidate]]

# Where the estimate has failed. These need no tangent.
AFTER_FAILURE: tuple[Family, ...] = (conventions.propose, references.propose, exactness.propose)
# Errors without a name. They stand in for any other.
GENERAL: tuple[Family, ...] = (ratios.propose, injections.propose)
# Where some readings stand out.
ON_SUSPICION: tuple[Family, ...] = (
    devices.propose,
    taps.propose,
    branches.propose,
    phases.propose,
    labels.propose,
    switches.propose,
    shunts.propose,
    *GENERAL,
    *AFTER_FAILURE,
)
# Errors that are spread too thin for any reading to stand out.
ALWAYS: tuple[Family, ...] = (tolerance.propose, conventions.propose_legs, open_points.propose)
