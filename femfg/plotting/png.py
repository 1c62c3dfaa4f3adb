"""Saving a figure with one drawing, where Matplotlib would make another to find its margins."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from femfg.plotting.files import replacing
from femfg.plotting.picture import MARGIN, save_figure

_WHITE = 0xFFFFFFFF
_EFFORT = 3
"""zlib's usual 6 takes twice as long, for a file that is a tenth smaller."""


def save_png(figure: Figure, path: Path) -> None:
    """Write a figure on a white ground, cut down to what is drawn and a margin."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, margin = np.asarray(canvas.buffer_rgba()), round(MARGIN * figure.dpi)
    drawn = pixels.view(np.uint32)[..., 0] != _WHITE
    (left, right), (top, bottom) = (
        np.flatnonzero(drawn.any(axis))[[0, -1]] + [-margin, margin + 1] for axis in (0, 1)
    )
    if min(left, top) < 0 or bottom > len(drawn) or right > drawn.shape[1]:
        # Something may reach beyond the sheet, such as a legend with long names.
        save_figure(figure, path)
        return
    image = Image.fromarray(pixels).crop((left, top, right, bottom))
    with replacing(path) as draft:
        image.save(draft, dpi=(figure.dpi, figure.dpi), compress_level=_EFFORT)
