"""PNG images."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.problem.fields.raster import Raster

_PALETTE = 3
_LUMA = np.array([299, 587, 114])
"""The shares of red, green and blue in brightness, by ITU-R BT.601."""


def read_png(path: Path, variable: str | None, given: dict[str, Array]) -> Raster:
    """Return an upright image, from 0 to 1. Two ``given`` coordinates are those of its edges."""
    light, alpha = _channels(path)
    choices = {"dark": (1 - light) * alpha, "light": light * alpha, "alpha": alpha}
    if (variable := variable or "dark") not in choices:
        raise InputError(f"an image has no variable {variable!r}. {suggestion(variable, choices)}")
    if "t" in given:
        raise InputError("an image has no time; leave t out")
    values, axes = choices[variable][::-1].T, dict(given)
    for name, size in zip("xy", values.shape, strict=True):
        if len(axes.get(name, ())) == 2:
            axes[name] = np.linspace(axes[name][0], axes[name][1], 2 * size + 1)[1::2]
    return dataclasses.replace(Raster.of(values, axes), centred=True)


def _channels(path: Path) -> tuple[Array, Array]:
    """Return the brightness and the opacity, with the top row first."""
    from PIL import Image, ImageOps

    # Decoding alone does not check the pixels' checksums.
    with Image.open(path, formats=["PNG"]) as file:
        file.verify()
    with Image.open(path, formats=["PNG"]) as file:
        if (frames := getattr(file, "n_frames", 1)) > 1:
            raise InputError(f"is an animation of {frames} frames; save one of them")
        image = ImageOps.exif_transpose(file)
        stored = file.size, file.info
    if image.mode.startswith("I"):
        # Converting would clip 16 bits of grey to 8.
        grey = np.asarray(image)
        return grey / 65535, 1.0 * (grey != image.info.get("transparency", -1))
    with open(path, "rb") as stream:
        depth, colour_type = stream.read(26)[24:]
    if depth == 8 or colour_type == _PALETTE or (depth < 8 and "transparency" not in image.info):
        colours = np.asarray(image.convert("RGBA")) / 255
    else:
        colours = _by_libpng(path, *stored)
    return colours[..., :3] @ _LUMA / _LUMA.sum(), colours[..., 3]


def _by_libpng(path: Path, size: tuple[int, int], info: dict[Any, Any]) -> Array:
    """Return RGBA where Pillow would drop the low bytes, or miss the transparent colour."""
    from PIL import Image, ImageOps
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOImage import vtkPNGReader

    reader = vtkPNGReader()
    reader.SetFileName(str(path))
    reader.Update()
    pixels = vtk_to_numpy(reader.GetOutput().GetPointData().GetScalars())
    pixels = pixels / np.iinfo(pixels.dtype).max
    pixels = np.column_stack([pixels, np.ones(len(pixels))])
    # VTK has the bottom row first. An image of the pixels' numbers is turned as the file asks.
    order = Image.fromarray(np.arange(len(pixels), dtype=np.int32).reshape(size[::-1])[::-1])
    order.info = info
    channels = [0, 1, 2, 3] if pixels.shape[1] > 3 else [0, 0, 0, 1]
    return np.asarray(pixels[:, channels][np.asarray(ImageOps.exif_transpose(order))])
