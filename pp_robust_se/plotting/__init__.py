"""Pictures of an estimate. They need matplotlib, which the extra `plot` brings.

Each function draws on `ax`, or on a new figure, and returns the Axes.
"""

from .grid_map import grid
from .series import calibration, flag_map
from .snapshot import phase_profiles, residuals, voltage_profile

__all__ = ["calibration", "flag_map", "grid", "phase_profiles", "residuals", "voltage_profile"]
