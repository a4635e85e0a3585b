"""The pictures of a page, as PNG files in memory."""

import io
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ..report.document import Document

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Picture = tuple[Callable[["Axes"], object], float]  # what draws it, and its height in inches
_WIDTH, _DPI = 10.5, 110


def page_of(document: Document, pictures: Mapping[str, Picture], path: str | Path | None) -> str:
    """Return the page with these pictures, by caption. Write it to `path` too, if there is one."""
    drawn = (
        {caption: _png(*each) for caption, each in pictures.items()}
        if find_spec("matplotlib")
        else None
    )
    page = document.page(drawn)
    if path is not None:
        Path(path).write_text(page, encoding="utf-8")
    return page


def _png(draw: Callable[["Axes"], object], height: float) -> bytes:
    """The figure is not pyplot's, so no window opens and no notebook shows it."""
    from matplotlib.figure import Figure

    figure, file = Figure((_WIDTH, height), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(file, format="png", dpi=_DPI)
    return file.getvalue()
