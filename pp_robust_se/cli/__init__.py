"""The command line: `pp-robust-se` and `python -m pp_robust_se`."""

from .program import main

__all__ = ["main"]
