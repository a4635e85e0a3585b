"""Readings from CSV and Excel files, as spreadsheets and historians save them."""

from .measurements import read_measurements
from .series import read_series

__all__ = ["read_measurements", "read_series"]
