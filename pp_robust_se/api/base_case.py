"""`base_case`: the estimate as a net that a power flow reproduces."""

from ..adapter.internals import Net
from ..errors import WARNING_FILTERS, OptionError
from ..result import EstimationResult


def base_case(net: Net, result: EstimationResult) -> Net:
    """Make a solved copy of the net, on which `runpp` gives the estimate. The net is not changed.

    The copy has the applied findings, and its loads, generation and set points from the estimate.
    Power at a bus that has no element to take it becomes a load named "estimated". A warning tells
    of a tripped generator, a limit that was widened, and buses without an estimate.

    Buses and elements are matched by their index, so the net's tables may have been sorted since
    the estimate. The copy's `user_pf_options` rate its transformers as the estimate does.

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
    if point is None:
        raise OptionError(
            "base_case needs the result of a successful estimate(net), by algorithm='robust', "
            "'wls' or 'lp'. It does not serve estimate_3ph."
        )
    with WARNING_FILTERS:
        return point.as_net(net)
