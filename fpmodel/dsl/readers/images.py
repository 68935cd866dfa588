"""Greyscale images, as matrices with 0 for black and 1 for white."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ...errors import ModelError
from .. import limits
from .options import Options

# Pillow's other formats include some that start outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")


def read_image(path: Path, options: Options) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with Image.open(path, formats=_FORMATS) as file:
            limits.check_entries(file.size, str(path))
            if getattr(file, "is_animated", False) and file.format != "MPO":
                raise ModelError(f"{path} holds several images. Save the one that you want by itself.")
            image = ImageOps.exif_transpose(file)
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):
        levels = np.asarray(image)
        if levels.min() < 0 or levels.max() > 65535:
            raise ModelError(f"{path} has levels outside 16 bits, so white is unknown. Save it as .npy.")
        return levels / 65535
    pixels = np.asarray(image.convert("RGBA"))
    coloured = (pixels[..., 1:3] != pixels[..., :1]).any(axis=2)
    for fault, word in ((coloured, "coloured"), (pixels[..., 3] != 255, "transparent")):
        if fault.any():
            row, column = np.argwhere(fault)[0] + 1
            raise ModelError(
                f"{path}, row {row}, column {column}: the pixel is {word}. Save it as greyscale."
            )
    return pixels[..., 0] / 255
