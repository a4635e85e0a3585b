"""`estimate_3ph`: the counterpart of `runpp_3ph`."""

from typing import Any

from ..adapter.internals import Net
from ..adapter.start import INITS
from ..options import OWN_ALGORITHMS, Options, require_choice
from ..result import EstimationResult
from .estimate import StateEstimation


class _ThreePhaseEstimation(StateEstimation):
    _phases = 3


def estimate_3ph(net: Net, **options: Any) -> EstimationResult:
    """Estimate each phase of an unbalanced grid, in the model of `runpp_3ph`.

    The column `phase` of `net.measurement` holds "a", "b" or "c". A row without one is the total
    of the three or, for a voltage or a current, their mean.

    Writes `res_bus_3ph_est`, `res_line_3ph_est`, `res_trafo_3ph_est`, `res_bus_3ph_std_est` and
    `res_measurement_est`.

    Args:
        net: A pandapower net with readings, and with the data that `runpp_3ph` needs.
        **options: Those of `estimate`, for the algorithms on this package's own core.

    Raises:
        OptionError, MeasurementError, GridError, UnobservableError: Each names the remedy.
    """
    init = options.pop("init", "flat")
    require_choice("init", init, INITS)
    require_choice("algorithm", options.get("algorithm", "robust"), OWN_ALGORITHMS)
    Options.from_keywords(**options)  # before a typo passes for a keyword of the class
    return _ThreePhaseEstimation(net, **options).estimate(init, init)
