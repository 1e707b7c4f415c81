"""A matplotlib figure with moving parts as a GIF, in real time."""

import io
import math
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

BODY, GOAL, GROUND = "#27476e", "#d1495b", "#b8b0a2"
_FRAME_S = 0.05
_LONGEST_S = 60.0


def shown_rows(time_s: np.ndarray) -> np.ndarray:
    """A row for each frame of the last minute, which holds the fall if there is one."""
    frames = math.floor(min(time_s[-1], _LONGEST_S) / _FRAME_S)
    return np.searchsorted(time_s, time_s[-1] - _FRAME_S * np.arange(frames, -1, -1))


def film(
    figure: Figure, moving: Sequence[Artist], rows: np.ndarray, move: Callable[[int], None]
) -> bytes:
    """`move(row)` places the `moving` parts, which are empty until then."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    def frame(row: int) -> Image.Image:
        canvas.restore_region(background)
        move(row)
        for artist in moving:
            figure.draw_artist(artist)
        return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    # One palette for all frames lets the file store only what changes.
    first = frame(rows[0]).quantize(64, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    rest = (frame(row).quantize(palette=first, dither=Image.Dither.NONE) for row in rows[1:])
    file = io.BytesIO()
    options = {"duration": round(1000 * _FRAME_S), "loop": 0, "optimize": False}
    first.save(file, "GIF", save_all=True, append_images=rest, **options)
    return file.getvalue()
