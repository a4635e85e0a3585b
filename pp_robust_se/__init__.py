"""State estimation for pandapower that stays accurate when some readings are badly wrong.

Public are the names below, and those in the `__all__` of `bounds`, `files`, `linear`, `plotting`
and `simulate`. Every other module is private.
"""

from . import bounds, files, linear, plotting, simulate
from .api.base_case import base_case
from .api.calibration import Calibration, calibrate
from .api.compat import StateEstimation, chi2_analysis, remove_bad_data
from .api.estimate import estimate, estimate_3ph
from .api.measurement_model import MeasurementModel
from .api.observability import Observability, observability
from .api.series import SeriesResult, estimate_series
from .api.suggestions import suggest_meters
from .api.tracker import Tracker
from .errors import (
    EstimationError,
    EstimationWarning,
    GridError,
    MeasurementError,
    OptionError,
    SolverError,
    UnobservableError,
)
from .findings import Finding, Status
from .result import EstimationResult

__version__ = "0.4.0"

__all__ = [
    "Calibration",
    "EstimationError",
    "EstimationResult",
    "EstimationWarning",
    "Finding",
    "GridError",
    "MeasurementError",
    "MeasurementModel",
    "Observability",
    "OptionError",
    "SeriesResult",
    "SolverError",
    "StateEstimation",
    "Status",
    "Tracker",
    "UnobservableError",
    "base_case",
    "bounds",
    "calibrate",
    "chi2_analysis",
    "estimate",
    "estimate_3ph",
    "estimate_series",
    "files",
    "linear",
    "observability",
    "plotting",
    "remove_bad_data",
    "simulate",
    "suggest_meters",
]
