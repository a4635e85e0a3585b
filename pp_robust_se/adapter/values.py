"""The table of a series: time × meter, with meters by their index or their name."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import MeasurementError, OptionError, encoding_hint, listing, nearest
from .table import as_text, match_labels, names_of, read_numbers

IN_PANDAPOWERS_UNITS = "in pandapower's units"  # a key of `attrs`, for the columns that are so
_CELLS = 2**18  # read at a time, so that a long series is never copied whole


@dataclass(frozen=True)
class Values:
    frame: pd.DataFrame
    position: Ints  # of each column in net.measurement
    meters: int

    def at(self, times: list[int]) -> Floats:
        """Snapshots × rows of net.measurement; NaN for a meter without a column."""
        rows = np.full((len(times), self.meters), np.nan)
        rows[:, self.position] = as_floats(self.frame.iloc[times])
        return rows

    def by_meter(self) -> Iterator[tuple[Ints, Floats]]:
        """A few columns at a time: their positions, and time × column."""
        width = max(1, _CELLS // max(len(self.frame), 1))
        for first in range(0, len(self.position), width):
            part = slice(first, first + width)
            yield self.position[part], as_floats(self.frame.iloc[:, part])


def as_floats(frame: pd.DataFrame) -> Floats:
    if all(dtype.kind in "iuf" for dtype in set(frame.dtypes.tolist())):
        return frame.to_numpy(float, na_value=np.nan)
    return read_numbers(pd.Series(frame.to_numpy(object).ravel()))[0].reshape(frame.shape)


def read_values(values: pd.DataFrame, measurement: pd.DataFrame, scale: Floats) -> Values:
    """Match the columns to the meters, which have this `scale` to pandapower's units."""
    if not isinstance(values, pd.DataFrame):
        raise OptionError("values must be a DataFrame: time × index or name of net.measurement.")
    position = _match(values.columns, measurement)
    garbled = np.zeros(len(position), bool)
    for k in [k for k, dtype in enumerate(values.dtypes.tolist()) if dtype.kind not in "iuf"]:
        garbled[k] = read_numbers(values.iloc[:, k])[1].any()
    complaints = {
        "stands twice: keep one": pd.Index(position).duplicated(),
        "holds text that is not a number: write NaN for a missing reading": garbled,
        "was read from a file without the net, and so is not in its meter's unit: pass net=net to "
        "read_series": values.columns.isin(values.attrs.get(IN_PANDAPOWERS_UNITS, ()))
        & (scale[position] != 1),
    }
    for complaint, columns in complaints.items():
        if columns.any():
            names = values.columns[columns]
            raise MeasurementError(f"Column {listing(names)} of values {complaint}.", names)
    return Values(values, position, len(measurement))


def read_row(values: pd.Series, measurement: pd.DataFrame, scale: Floats) -> Floats:
    """Return one snapshot's values in the order of net.measurement; NaN for a meter without one."""
    if not isinstance(values, pd.Series | Mapping):
        raise OptionError("values must be a Series, by the index or the name of net.measurement.")
    values = values if isinstance(values, pd.Series) else pd.Series(values, dtype=object)
    numbers, is_garbled = read_numbers(values)
    if is_garbled.any():
        raise MeasurementError(
            f"Entry {listing(values.index[is_garbled])} of values is text that is not a number: "
            "write NaN for a missing reading.",
            values.index[is_garbled],
        )
    if values.index.equals(measurement.index) and not values.attrs:
        return np.array(numbers, float)
    frame = pd.DataFrame(numbers[None], columns=values.index)
    frame.attrs = values.attrs
    return read_values(frame, measurement, scale).at([0])[0]


def _match(columns: pd.Index, measurement: pd.DataFrame) -> Ints:
    """All by index or all by name, since a name may look like another meter's index."""
    by_index, by_name = match_labels(columns, measurement, "values")
    for position in (by_index, by_name):
        if (position >= 0).all():
            return position
    text, names = pd.Index([as_text(column) for column in columns]), names_of(measurement)
    is_named = text.isin(names) & (text != "") & (columns.name != "index")
    if is_named.all():
        repeated = columns[by_name < 0]
        raise MeasurementError(
            f"Column {listing(repeated)} of values is the name of several rows of "
            "net.measurement: give each meter a name of its own.",
            repeated,
        )
    unknown = columns[~is_named if is_named.sum() >= (by_index >= 0).sum() else by_index < 0]
    shown = listing((f"{name}{nearest(name, names)}" for name in unknown[:5]), width=200)
    more = f" and {len(unknown) - 5} more" if len(unknown) > 5 else ""
    raise MeasurementError(
        f"Column {shown}{more} of values matches no row of net.measurement: label all columns "
        f"with its index, or all with its names{encoding_hint(unknown)}.",
        unknown,
    )
