"""PNG, JPEG, BMP and PGM files, through Pillow."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..errors import InputError
from .pictures import INDEX, MOST_PIXELS, Picture, check_page, check_palette, check_pixels

_PNG_DEPTH_AT = 24
_WHITE_8_BIT, _WHITE_16_BIT = 255, 65535


def read_photo(path: Path, page: int | None, channel: str | int | None) -> Picture:
    with _opened(path) as opened:
        check_pixels(opened.width * opened.height, 1)
        count = 1 if opened.format == "MPO" else getattr(opened, "n_frames", 1)  # a camera adds previews
        check_page(page, count)
        if count > 1 and page is None:
            raise InputError(f"holds {count} images. Choose one, as in page = 1.")
        if count > 1 and page:
            opened.seek(page - 1)
        picture = _decoded(opened, path, channel)
        picture.remarks[:0] = [f"page {page} of {count}"] * (count > 1)
        return picture


def _opened(path: Path) -> Image.Image:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            return Image.open(path, formats=("PNG", "JPEG", "BMP", "PPM"))
    except Image.DecompressionBombError:  # Pillow's own limit is nearly ours
        raise InputError(f"is too large: the limit is {MOST_PIXELS / 1e6:g} million pixels.") from None


def _decoded(opened: Image.Image, path: Path, channel: str | int | None) -> Picture:
    if opened.format == "PNG" and opened.mode in ("RGB", "RGBA", "LA"):
        content = path.read_bytes()
        if content[_PNG_DEPTH_AT] == 16:
            import imagecodecs  # Pillow would cut these to 8 bits

            return Picture(imagecodecs.png_decode(content)[None], _WHITE_16_BIT, True)
    image = ImageOps.exif_transpose(opened)
    if image.mode == "F" or image.mode.startswith("I"):
        return Picture(np.asarray(image)[None, ..., None], 1 if image.mode == "F" else _WHITE_16_BIT, True)
    if image.mode == "P" and channel != INDEX:
        used = np.flatnonzero(image.histogram())
        check_palette(np.reshape(image.getpalette() or [], (-1, 3))[used], channel)
    if not (image.mode == "L" or (image.mode == "P" and channel == INDEX)):
        image = image.convert("L" if image.mode == "1" else "RGBA")
    return Picture(np.asarray(image).reshape(1, image.height, image.width, -1), _WHITE_8_BIT, True)
