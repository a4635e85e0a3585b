"""The command line: `pp-robust-se` and `python -m pp_robust_se`."""

from .commands import main

__all__ = ["main"]
