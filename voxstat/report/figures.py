"""Matplotlib figures in the report's style, without pyplot's windows or the user's settings."""

import abc
import contextlib
import io
import logging
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from voxstat.errors import VoxstatWarning
from voxstat.report.elements import Picture

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
BLUE = COLOURS[0]
RED = COLOURS[1]
GREY = "#8a939b"
# Widths of figures, in inches.
WIDE = 11.0
HALF = 5.3
_CSS_PIXELS_PER_INCH = 96
# One drawing serves screens of high resolution, and print, where WIDE becomes 179 mm.
DOTS_PER_INCH = 2 * _CSS_PIXELS_PER_INCH
_PRINT_DPI = 300
# The libraries also issue warnings in the name of the module that called them.
_DRAWING_MODULES = r"(matplotlib|voxstat\.report)\b"
_STYLE = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",  # text stays editable
    "svg.hashsalt": "voxstat",  # the same file every time
    "text.parse_math": False,  # names come from the user's table
}


class _ForeignWarning(Warning, metaclass=abc.ABCMeta):
    """In a filter, matches every category but ours, which is left to the user's own filters."""

    @classmethod
    def __subclasshook__(cls, category: type) -> bool:
        return not issubclass(category, VoxstatWarning)


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """All drawing goes inside, where notices of missing glyphs are hidden.

    Matplotlib is first imported here, because without a writable home it complains on import,
    although it then works from a temporary folder.
    """
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        from matplotlib import style

        with style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=_ForeignWarning, module=_DRAWING_MODULES)
            yield
    finally:
        logger.setLevel(level)


def new_figure(width: float, height: float, **options: Any) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    options.setdefault("layout", "constrained")
    figure = Figure(figsize=(width, height), dpi=DOTS_PER_INCH, **options)
    FigureCanvasAgg(figure)
    return figure


def picture(figure: Any, caption: str, name: str = "figure", is_photo: bool = False) -> Picture:
    from PIL import Image

    figure.canvas.draw()  # savefig would draw twice
    figure.set_layout_engine(None)
    pixels = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    png = _encoded(pixels, "PNG", dpi=(_PRINT_DPI, _PRINT_DPI), compress_level=3)
    jpeg = _encoded(pixels, "JPEG", quality=85, subsampling=0) if is_photo else None
    width = round(figure.get_figwidth() * _CSS_PIXELS_PER_INCH)
    return Picture(caption, name, png, _svg(figure), jpeg, width)


def _encoded(pixels: Any, container: str, **options: Any) -> bytes:
    stream = io.BytesIO()
    pixels.save(stream, container, **options)
    return stream.getvalue()


def _svg(figure: Any) -> bytes:
    """At the size of the PNG in print."""
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", metadata={"Date": None})
    width, height = figure.get_size_inches() * DOTS_PER_INCH / _PRINT_DPI
    size = f'width="{width:.3f}in" height="{height:.3f}in"'.encode()
    return re.sub(rb'width="[\d.]+pt" height="[\d.]+pt"', size, stream.getvalue(), count=1)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]
