"""Films of a field, as GIF or MP4."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.atomic import replacing
from femfg.errors import InputError
from femfg.plotting.files import FILMS, output_path
from femfg.plotting.layout import Layout
from femfg.plotting.options import even_times, read_fields, read_options
from femfg.plotting.scenes.plane import Plane
from femfg.plotting.stack import Stack, stacked
from femfg.problem import checks
from femfg.result.result import Result


def write_film(
    solution: Result, path: Any, field: Any, frames: Any, fps: Any, keywords: Mapping[str, Any]
) -> Path:
    """Check the arguments of `Solution.film`, and film a serial solution."""
    file, names, faults = output_path(path, FILMS), read_fields(solution, field), checks.Faults()
    if len(solution.times) == 1:
        raise InputError("film: a steady state (horizon = inf) does not move; draw a picture")
    with faults.at("frames"):
        frames = checks.count(2, 10_000)(frames)
    with faults.at("fps"):
        fps = checks.count(1, 50)(fps)
    with faults.at(""):
        fields = {name: read_options(solution, name, {"dpi": 130, **keywords}) for name in names}
    faults.raise_any()

    times = even_times(solution, frames)
    with (
        stacked(solution, fields, times, film=True) as stack,
        replacing(file, locked=False) as draft,
    ):
        layout = Layout(stack.width, stack.height, fields[names[0]].dpi)
        layout.warn_unless_converged(solution)
        if file.suffix.lower() == ".mp4":
            _write_mp4(draft, _frames(stack, layout, times), fps)
        else:
            colours = [scene.colours for scene in stack.scenes if isinstance(scene, Plane)]
            palette = np.concatenate([np.empty((0, 3), np.uint8), *colours])
            _write_gif(draft, _frames(stack, layout, times), fps, palette)
    return file


def _frames(stack: Stack, layout: Layout, times: list[float]) -> Iterator[Array]:
    panels = stack.frame(layout)
    for t in times:
        for scene, (axes, *_) in panels:
            for artist in [*axes.images, *axes.collections, *axes.lines, *axes.patches]:
                artist.remove()
            scene.draw(axes, t, film=True)
        layout.canvas.draw()
        pixels = np.asarray(layout.canvas.buffer_rgba())
        # H.264 needs an even width and height.
        yield pixels[: len(pixels) // 2 * 2, : pixels.shape[1] // 2 * 2, :3].copy()


def _write_gif(path: Path, frames: Iterator[Array], fps: int, colours: Array) -> None:
    """Use one palette, so that nothing flickers: the field's ``colours``, then the rest."""
    from PIL import Image

    first = Image.fromarray(next(frames))
    distinct = colours[np.sort(np.unique(colours, axis=0, return_index=True)[1])]
    chosen = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), 190)).astype(int)]
    others = first.quantize(254 - len(chosen), Image.Quantize.MAXCOVERAGE).getpalette() or []
    palette = Image.new("P", (1, 1))
    palette.putpalette([255, 255, 255, 0, 0, 0, *chosen.ravel().tolist(), *others][:768])

    def reduced(image: Image.Image) -> Image.Image:
        return image.quantize(palette=palette, dither=Image.Dither.NONE)

    rest = (reduced(Image.fromarray(frame)) for frame in frames)
    delay = 10 * round(100 / fps)
    reduced(first).save(path, save_all=True, append_images=rest, duration=delay, loop=0)


def _write_mp4(path: Path, frames: Iterator[Array], fps: int) -> None:
    import imageio.v2 as imageio

    settings: dict[str, Any] = {"fps": fps, "quality": 7, "macro_block_size": 2}
    with imageio.get_writer(path.resolve(), **settings) as writer:
        for frame in frames:
            writer.append_data(frame)  # type: ignore[attr-defined]
    if not path.stat().st_size:
        raise OSError("ffmpeg wrote nothing")
