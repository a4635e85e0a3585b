"""`base_case`: the estimate as a net that a power flow reproduces."""

from typing import Any

import numpy as np
import pandas as pd

from ..adapter.internals import Net
from ..adapter.operating_point import OperatingPoint
from ..errors import WARNING_FILTERS, GridError, OptionError
from ..result import EstimationResult
from .series import SeriesResult

_SAME_ESTIMATE = 2e-3  # pu; a close call on one reading may move a voltage by less


def base_case(net: Net, result: EstimationResult | SeriesResult, *, time: Any = None) -> Net:
    """Make a solved copy of the net, on which `runpp` gives the estimate. The net is not changed.

    The copy has the applied findings, and its loads, generation and set points from the estimate.
    Power at a bus that has no element to take it becomes a load named "estimated". A warning tells
    of a tripped generator, a limit that was widened, and buses without an estimate.

    Buses and elements are matched by their index, so the net's tables may have been sorted since
    the estimate. The copy's `user_pf_options` rate its transformers as the estimate does.

    Args:
        net: The net that was estimated.
        result: That of `estimate`, of `Tracker.update` or of `estimate_series`.
        time: For a series, the time of the snapshot. The copy has the `changes` and the events of
            that time. The series' table of values must not have been edited since.

    Returns:
        The copy, with its power flow in the `res_*` tables.

    Raises:
        OptionError: The result is a failure, or that of an algorithm that pandapower runs.
        GridError: It is not of this net as it is now, so that the power flow differs from it.

    Example:
        solved = base_case(net, estimate(net))
        solved.line.loc[3, "in_service"] = False
        pandapower.runpp(solved)
    """
    point = result._operating_point if isinstance(result, EstimationResult) else None
    if isinstance(result, SeriesResult):
        net, point = _at_time(net, result, time)
    elif time is not None:
        raise OptionError("time chooses a snapshot of a series. Leave it out for one estimate.")
    if point is None:
        raise OptionError(
            "base_case needs the result of a successful estimate(net), by algorithm='robust', "
            "'wls' or 'lp'. It does not serve estimate_3ph."
        )
    with WARNING_FILTERS:
        return point.as_net(net)


def _at_time(net: Net, day: SeriesResult, time: Any) -> tuple[Net, OperatingPoint | None]:
    """Return the net as it was at this time of a series, and the estimate there."""
    times = day.success.index
    try:
        numbers = np.atleast_1d(np.arange(len(times))[times.get_loc(time)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        numbers = np.zeros(0, np.int64)
    if len(numbers) != 1:
        example = f", such as time={str(times[0])!r}" if len(times) else ""
        raise OptionError(
            f"time must be that of one snapshot of the series{example}, but {len(numbers)} have "
            f"{time!r}."
        )
    number = int(numbers[0])
    if not day.success.iloc[number]:
        raise OptionError(f"The snapshot at {time} has failed. The result's `failures` says why.")
    if day._replay is None or day.vm_pu.columns.nlevels > 1:
        return net, None
    then, point = day._replay.at(net, number)
    stated = day.vm_pu.iloc[number].reindex(net.bus.index).to_numpy()
    if point is None or not np.allclose(point.voltages[:, 1], stated, 0, _SAME_ESTIMATE, True):
        raise GridError(
            f"The estimate at {time} is no longer that of the series. Pass the net that the series "
            "was run on, leave its table of values as it was, or run the series again."
        )
    return then, point
