"""Readings from a power flow, with seeded noise, and planted faults of the meters or the model."""

from .meter_faults import add_noise, plant_device_faults, plant_errors
from .metering import partial_readings, readings
from .model_faults import plant_model_fault

__all__ = [
    "add_noise",
    "partial_readings",
    "plant_device_faults",
    "plant_errors",
    "plant_model_fault",
    "readings",
]
