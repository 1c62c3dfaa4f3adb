"""PNG images."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError, suggestion
from femfg.problem.fields.raster import Raster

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
    if image.mode.startswith("I"):
        # Converting would clip 16 bits of grey to 8.
        grey = np.asarray(image)
        return grey / 65535, 1.0 * (grey != image.info.get("transparency", -1))
    colours = np.asarray(image.convert("RGBA"))
    return colours[..., :3] @ _LUMA / (255 * _LUMA.sum()), colours[..., 3] / 255
