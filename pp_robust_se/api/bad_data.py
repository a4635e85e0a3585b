"""pandapower's two bad-data functions."""

from ..adapter.internals import Net
from ..adapter.start import INITS
from ..options import require_choice
from .estimate import StateEstimation


def remove_bad_data(
    net: Net,
    init: str = "flat",
    tolerance: float = 1e-6,
    maximum_iterations: int = 10,
    calculate_voltage_angles: bool = True,
    rn_max_threshold: float = 3.0,
) -> bool:
    """Estimate the state, and drop the bad rows from `net.measurement`.

    A reading is bad if its normalised residual is above `rn_max_threshold`. Phase shifts are always
    modelled, so `calculate_voltage_angles` has no effect, as in pandapower.

    Returns:
        Whether the estimate succeeded. If not, no row is dropped.
    """
    require_choice("init", init, INITS)
    estimation = StateEstimation(net, tolerance, maximum_iterations)
    return estimation.perform_rn_max_test(init, init, calculate_voltage_angles, rn_max_threshold)


def chi2_analysis(
    net: Net,
    init: str = "flat",
    tolerance: float = 1e-6,
    maximum_iterations: int = 10,
    calculate_voltage_angles: bool = True,
    chi2_prob_false: float = 0.05,
) -> bool:
    """Test whether the residuals of a least-squares fit are too large for their std_dev.

    The result tables hold that fit or, if it does not converge, the robust estimate.

    Returns:
        True if there is bad data, with a chance of `chi2_prob_false` of a false alarm.
    """
    require_choice("init", init, INITS)
    estimation = StateEstimation(net, tolerance, maximum_iterations)
    return estimation.perform_chi2_test(init, init, calculate_voltage_angles, chi2_prob_false)
