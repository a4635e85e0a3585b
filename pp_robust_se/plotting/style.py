"""What the pictures have in common."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAD, DOUBT, GOOD, QUIET = "#c0392b", "#e69f00", "#1f6fb2", "#9aa0a6"


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which the extra 'plot' brings. In a checkout of "
            "pp_robust_se, run: pip install '.[plot]'"
        ) from error
    return plt.subplots(figsize=(9, 4.5), layout="constrained")[1]


def dot_size(count: int) -> float:
    return float(np.clip(2500 / count, 5, 24))


def label_positions(axis: Any, labels: pd.Index) -> None:
    """Ticks at whole positions, named by the labels there."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(10, integer=True))
    axis.set_major_formatter(lambda at, _: str(labels[int(at)]) if 0 <= at < len(labels) else "")


def with_legend(ax: "Axes", keys: list[Any] | None = None) -> "Axes":
    """Above the picture, where it hides nothing."""
    above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 4}
    ax.legend(handles=keys or ax.get_legend_handles_labels()[0], frameon=False, fontsize=8, **above)
    return ax
