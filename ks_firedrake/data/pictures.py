"""Pictures and stacks as arrays at their full depth, in which black is 0 and white is 1."""

import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ..errors import InputError, unknown
from .text import LARGEST_DATA_FILE, read_bytes

PICTURES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm")
_COLOURS = ("red", "green", "blue")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_MARK, _PNG_DEPTH_AT = b"\x89PNG", 24
_ORIENTATION_TAG = 274
_WHITE_8_BIT, _WHITE_16_BIT = 255, 65535


def read_picture(path: Path, channel: str | int | None) -> np.ndarray:
    """By page, row and column."""
    content = read_bytes(path, LARGEST_DATA_FILE)
    try:
        pages, is_colour = _from_tiff(content) if content.startswith(_TIFF_MARKS) else _from_picture(content)
    except InputError:
        raise
    except Exception as error:  # the decoders fail in many ways on a damaged file
        raise InputError(f"is damaged, or is no {path.suffix} picture ({type(error).__name__}).") from None
    return _one_channel(pages, is_colour, channel)


def _one_channel(pages: np.ndarray, is_colour: bool, channel: str | int | None) -> np.ndarray:
    count = pages.shape[-1]
    colours = pages[..., : 3 if count >= 3 else 1] if is_colour else pages
    if channel is None:
        if (colours == colours[..., :1]).all() and (pages[..., colours.shape[-1] :] == 1).all():
            return pages[..., 0]
        brightest = int(colours.sum(axis=(0, 1, 2)).argmax())
        what, example = "colour or transparency", f'"{_COLOURS[brightest % 3]}"'
        if not is_colour:
            what, example = f"{count} channels", str(brightest + 1)
        raise InputError(
            f"has {what}, which stand for no one number. Choose a channel, as in channel = {example}, or "
            "save it in greyscale."
        )
    if is_colour and channel in _COLOURS:
        return colours[..., min(_COLOURS.index(str(channel)), colours.shape[-1] - 1)]
    if channel not in range(1, count + 1):
        raise unknown("channel", str(channel), [*_COLOURS * is_colour, *map(str, range(1, count + 1))])
    return pages[..., int(channel) - 1]


def _from_picture(content: bytes) -> tuple[np.ndarray, bool]:
    """By page, row, column and channel; and whether the channels are colours, with an opacity last."""
    opened = Image.open(io.BytesIO(content), formats=("PNG", "JPEG", "BMP", "PPM"))
    if getattr(opened, "n_frames", 1) > 1:
        raise InputError("holds several images. Save one, or the stack as a TIFF or .npy file.")
    if (
        content.startswith(_PNG_MARK)
        and content[_PNG_DEPTH_AT] == 16
        and opened.mode in ("RGB", "RGBA", "LA")
    ):
        import imagecodecs  # Pillow would cut these to 8 bits

        return imagecodecs.png_decode(content)[None] / _WHITE_16_BIT, True
    image = ImageOps.exif_transpose(opened)
    if image.mode == "F" or image.mode.startswith("I"):
        return np.asarray(image)[None, ..., None] / (1 if image.mode == "F" else _WHITE_16_BIT), True
    return np.asarray(image if image.mode == "L" else image.convert("RGBA")).reshape(
        1, *image.size[::-1], -1
    ) / _WHITE_8_BIT, True


def _from_tiff(content: bytes) -> tuple[np.ndarray, bool]:
    import tifffile  # it takes a while, and is seldom needed

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        series, first = file.series[0], file.pages.first
        values, axes = series.asarray(), series.axes
        alike = [other for other in file.series if (other.shape, other.dtype) == (series.shape, series.dtype)]
        if len(alike) > 1:  # pages that were appended one by one
            values, axes = np.array([other.asarray() for other in alike]), "Z" + axes
        kind, depth = tifffile.PHOTOMETRIC(first.photometric).name, first.bitspersample
        orientation = int(first.tags.valueof(_ORIENTATION_TAG, 1))
        if kind == "PALETTE":
            values, axes, depth = np.asarray(first.colormap).T[values], axes + "S", 16
    if kind not in ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "YCBCR"):
        raise InputError(f"has the colour model {kind}. Save it in greyscale or RGB.")
    # Signed integers have no white of their own, and get that of 16 bits.
    pages = values / {"f": 1, "i": _WHITE_16_BIT}.get(values.dtype.kind, 2**depth - 1)
    pages = 1 - pages if kind == "MINISWHITE" else pages
    channels = [axes.index(axis) for axis in "CS" if axis in axes]
    pages = np.moveaxis(pages, [axes.index("Y"), axes.index("X"), *channels], range(-2 - len(channels), 0))
    stacked = pages.shape[: -2 - len(channels)]
    if len(stacked) > 1:
        raise InputError(f"is a stack in several directions ({axes}). Save the part that is meant.")
    pages = pages.reshape(int(np.prod(stacked)), *pages.shape[len(stacked) :][:2], -1)
    return _upright(pages, orientation), "C" not in axes


def _upright(pages: np.ndarray, orientation: int) -> np.ndarray:
    """TIFF's orientations 1 to 8 say at which sides the first row and column are shown."""
    if orientation > 4:
        pages = pages.swapaxes(1, 2)
    return np.flip(pages, [(), (2,), (1, 2), (1,)][(orientation - 1) % 4])
