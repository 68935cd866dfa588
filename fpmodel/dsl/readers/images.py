"""Greyscale images, as matrices with 0 for black and 1 for white.

Pillow reads those of up to 8 bits. It cuts deeper ones short, so tifffile and imagecodecs read them.
"""

import re
import warnings
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from ...errors import ModelError
from .. import limits
from .options import Options

# Pillow's other formats include some that start outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_DEPTH = 24  # the byte that holds it


def read_image(path: Path, options: Options) -> np.ndarray:
    with path.open("rb") as file:
        start = file.read(2000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        deep = _deep_tiff(path) if start.startswith(_TIFF_MARKS) else None
        pixels, white, inverted = deep or _by_pillow(path, start)
    grey = _grey(pixels, white, path)
    if pixels.dtype.kind != "f" and (grey.min() < 0 or grey.max() > white):
        raise ModelError(f"{path} has levels outside 16 bits, so white is unknown. Save it as .npy.")
    if white == 65535 and 255 < grey.max() < 4096:
        warnings.warn(
            f"{path} has 16 bits a pixel, but no level over {grey.max()}, so it is nearly black. "
            "If it is from a 12-bit camera, multiply it by 65535 / 4095.",
            stacklevel=2,
        )
    return 1 - grey / white if inverted else grey / white


def _by_pillow(path: Path, start: bytes) -> tuple[np.ndarray, float, bool]:
    """The pixels, upright; the level of white; and whether black and white are swapped."""
    # Given a path, Pillow maps the file into memory, and scrambles a TIFF that is stored turned.
    with path.open("rb") as file, Image.open(file, formats=_FORMATS) as image:
        limits.check_entries(image.size, str(path))
        if getattr(image, "is_animated", False) and image.format != "MPO":
            raise _several(path)
        image.load()  # which turns a TIFF upright, and removes its tag
        turn = image.getexif().get(ExifTags.Base.Orientation, 1)
        if image.format == "PNG" and start[_PNG_DEPTH] == 16:
            from imagecodecs import png_decode

            return _upright(png_decode(path.read_bytes()), turn), 65535, False
        white = 1 if image.mode == "F" else 65535 if image.mode.startswith("I") else 255
        pixels = _upright(np.asarray(image.convert("RGBA") if white == 255 else image), turn)
    # Pillow stretches a PGM file's levels to 8 or 16 bits, and rounds them.
    if stated := re.match(rb"P[25]\s+\d+\s+\d+\s+(\d+)", re.sub(rb"#.*", b"", start)):
        return np.round(pixels * (int(stated[1]) / white)), int(stated[1]), False
    return pixels, white, False


def _deep_tiff(path: Path) -> tuple[np.ndarray, float, bool] | None:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if np.max(page.bitspersample) <= 8:
            return None
        limits.check_entries(page.shape, str(path))
        if len(file.pages) > 1 or page.imagedepth > 1:
            raise _several(path)
        kinds = tifffile.PHOTOMETRIC
        if page.photometric not in (kinds.MINISWHITE, kinds.MINISBLACK, kinds.RGB):
            raise ModelError(
                f"{path} has its colours as {kinds(page.photometric).name}. Save it as greyscale."
            )
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
        white = 1 if pixels.dtype.kind == "f" else 2 ** min(page.bitspersample, 16) - 1
        # A camera with fewer bits than the file's may say so.
        if pixels.dtype.kind != "f" and (stated := np.max(page.tags.valueof("MaxSampleValue", 0))):
            white = stated if stated in (1023, 4095, 16383) and pixels.max() <= stated else white
        turn = int(page.tags.valueof("Orientation", 1))
        return _upright(pixels, turn), white, page.photometric == kinds.MINISWHITE


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """As a viewer shows it, for each of the eight orientations of Exif and TIFF."""
    pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def _grey(pixels: np.ndarray, white: float, path: Path) -> np.ndarray:
    if pixels.ndim == 2:
        return pixels
    colours, alpha = np.split(pixels, [3 if pixels.shape[2] > 2 else 1], axis=2)
    for fault, word in ((colours != colours[..., :1], "coloured"), (alpha != white, "transparent")):
        if fault.any():
            row, column = np.argwhere(fault)[0, :2] + 1
            raise ModelError(
                f"{path}, row {row}, column {column}: the pixel is {word}. Save it as greyscale."
            )
    return pixels[..., 0]


def _several(path: Path) -> ModelError:
    return ModelError(f"{path} holds several images. Save the one that you want by itself.")
