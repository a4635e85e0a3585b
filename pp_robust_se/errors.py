"""The error tree, and the category of the package's warnings."""

import difflib
import inspect
import threading
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

# pandas swaps the process's warning filters in most of its calls, and two threads can swap them
# back in the wrong order. So the work on tables holds this lock; the work on arrays does not.
WARNING_FILTERS = threading.RLock()


class EstimationError(UserWarning):
    """Base of every error raised here. It is a `UserWarning` because pandapower raises those."""


class OptionError(EstimationError, ValueError):
    """An argument is unknown, of the wrong shape or outside its domain."""


class GridError(EstimationError):
    """The net holds something that cannot be modelled, or lacks something that is needed."""


class MeasurementError(EstimationError):
    """`net.measurement` cannot be read. `rows` has the index of every offending row."""

    def __init__(self, message: str, rows: Iterable[Any] = ()) -> None:
        super().__init__(message)
        self.rows = list(rows)


class UnobservableError(EstimationError):
    """The readings do not determine the voltage at `buses`."""

    def __init__(self, message: str, buses: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.buses = list(buses)


class SolverError(EstimationError):
    """A convex programme could not be solved to its tolerance."""


class EstimationWarning(UserWarning):
    """The estimate stands, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue an `EstimationWarning` that points at the first caller outside this package."""
    level, frame, package = 1, inspect.currentframe(), Path(__file__).parent
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, EstimationWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 20, width: int = 60) -> str:
    """Items for a message, cut short after `most`."""
    items = list(items)
    names = [n if len(n) <= width else f"{n[: width - 3]}..." for n in map(str, items[:most])]
    return ", ".join(names) + (f" and {len(items) - most} more" if len(items) > most else "")


def nearest(name: Any, known: Iterable[Any]) -> str:
    """A suggestion to follow an unknown name in a message; empty if none is close."""
    words = {word.casefold(): word for word in known if isinstance(word, str) and word}
    close = difflib.get_close_matches(str(name).strip().casefold()[:100], words, n=1)
    return f" (did you mean {words[close[0]]!r}?)" if close else ""


def encoding_hint(names: Iterable[Any]) -> str:
    """Return a remark to follow unknown names that may come from a file in another code page."""
    is_plain = all(str(name).isascii() for name in names)
    return (
        "" if is_plain else "; if the letters look wrong, pass the file's encoding='cp1250' or so"
    )
