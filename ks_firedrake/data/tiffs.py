"""TIFF files, with what ImageJ and OME record in them. Only the pages that are needed are decoded."""

import logging
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .pictures import INDEX, Picture, check_page, check_palette, check_pixels

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION_TAG, _LUMA_TAG, _BLACK_AND_WHITE_TAG = 274, 529, 532
# TIFF's default weights of red, green and blue in the luma, as pairs of numerator and denominator.
_LUMA_WEIGHTS = (299, 1000, 587, 1000, 114, 1000)
_WHITE_16_BIT = 65535
# ImageJ stores signed integers as unsigned ones, with this calibration. Its functions 0 to 3 are polynomials.
_SIGNED, _POLYNOMIALS = [-32768, 1], range(4)


def read_tiff(path: Path, page: int | None, channel: str | int | None) -> Picture:
    import tifffile  # it takes a while, and is seldom needed

    logging.getLogger("tifffile").addHandler(logging.NullHandler())  # what matters becomes an error here
    # It warns whenever it opens the other files of an OME stack again.
    with warnings.catch_warnings(action="ignore", category=UserWarning), tifffile.TiffFile(path) as file:
        stored, axes, remarks = _pages(file, page)
        picture = _as_values(file, stored, axes, channel)
        picture.remarks[:0] = remarks
        orientation = int(file.pages.first.tags.valueof(_ORIENTATION_TAG, 1))
        picture.stored, picture.pixel_size = _upright(picture.stored, orientation), _pixel_size(file)
        return picture


def _pages(file: Any, page: int | None) -> tuple[np.ndarray, str, list[str]]:
    """The values and their axes, of which the first is the stack's; and what was chosen."""
    first = file.series[0]
    alike = [other for other in file.series if (other.shape, other.dtype) == (first.shape, first.dtype)]
    # Pages that were appended one by one are a series each.
    shape, axes = (
        ((len(alike), *first.shape), "Q" + first.axes) if len(alike) > 1 else (first.shape, first.axes)
    )
    stacked = [axis for axis in axes if axis not in "YXCS"]
    count = shape[axes.index(stacked[0])] if stacked else 1
    check_page(page, count)
    if page is None and len(alike) > 1 and first.kind == "ome":
        raise InputError(
            f"holds {count} separate images, such as wells or stage positions. Choose one, as in page = 1."
        )
    if len(stacked) > 1 + (page is not None):
        hint = (
            f"Choose along its {stacked[0]}, as in page = 1"
            if len(stacked) == 2
            else "Save the part that is meant"
        )
        raise InputError(f"is a stack in several directions ({axes}). {hint}.")
    if page is None and "T" in stacked:
        raise InputError(
            f"is a series of {count} times. Choose one, as in page = 1. "
            "If they are layers, label them as slices."
        )
    channels = math.prod(size for size, axis in zip(shape, axes) if axis in "CS")
    check_pixels(math.prod(shape) / channels / (count if page else 1), channels)

    chosen = tuple(page - 1 if page and [axis] == stacked[:1] else slice(None) for axis in axes)
    stored = _decoded(alike, shape, chosen)
    axes = "".join(axis for axis, part in zip(axes, chosen) if isinstance(part, slice))
    remarks = [f"page {page} of {count}" if page else f"all {count} pages, the first at the bottom"] * (
        count > 1
    )
    remarks += [f"left out {len(file.series) - len(alike)} of another size"] * (len(alike) < len(file.series))
    return stored, axes, remarks


def _decoded(series: list[Any], shape: tuple[int, ...], chosen: tuple) -> np.ndarray:
    pages, plane = [page for each in series for page in each.pages], series[0].keyframe.shape
    if any(page is None for page in pages):
        raise InputError("lacks some of its pages. An OME stack needs all its files in one folder.")
    outer = len(shape) - len(plane)
    if shape[outer:] != plane or len(pages) != math.prod(shape[:outer]):  # one block, with no list of pages
        whole = [each.asarray(out="memmap") for each in series]
        return np.array(np.reshape(whole[0] if len(whole) == 1 else whole, shape)[chosen])
    numbers = np.arange(len(pages)).reshape(shape[:outer])[chosen[:outer]]
    size = len(series[0].pages)
    planes = [series[number // size].asarray(key=int(number % size)) for number in np.ravel(numbers)]
    return np.reshape(planes, np.shape(numbers) + plane)[(..., *chosen[outer:])]


def _as_values(file: Any, stored: np.ndarray, axes: str, channel: str | int | None) -> Picture:
    first, imagej = file.pages.first, file.imagej_metadata
    kind, remarks = getattr(first.photometric, "name", "MINISBLACK"), []
    if kind not in ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "YCBCR"):
        raise InputError(f"has the colour model {kind}. Save it in greyscale or RGB.")
    # Signed integers have no white of their own, and get that of 16 bits.
    white = {"f": 1, "i": _WHITE_16_BIT}.get(stored.dtype.kind, 2**first.bitspersample - 1)
    is_only_shown = imagej is not None or stored.dtype.kind == "f" or channel == INDEX
    if kind in ("PALETTE", "MINISWHITE") and is_only_shown:
        remarks.append(
            f"its stored values count, and not its {'colour' if kind == 'PALETTE' else 'inverted'} LUT"
        )
    elif kind == "PALETTE":
        colours = np.asarray(first.colormap).T
        check_palette(colours[np.unique(stored)], channel)
        stored, axes, white = colours[stored], axes + "S", _WHITE_16_BIT
    elif kind == "MINISWHITE" and stored.dtype == bool and first.software.startswith("tifffile"):
        remarks.append(
            "it is a mask that tifffile wrote, so True is read as 1 although viewers show it black"
        )
    elif kind == "MINISWHITE":
        stored = white - stored.astype(float)
        remarks.append("it stores white as 0, and is read as it is shown")
    elif kind == "YCBCR" and "JP" not in first.compression.name:  # the JPEG decoders return RGB
        stored = _rgb_from_ycbcr(stored, axes.index("S"), first.tags, white)
        remarks.append("its YCbCr colours are converted to RGB")
    if imagej and "cf" in imagej:
        stored, white = _calibrated(stored, imagej, remarks)

    channels = [axes.index(axis) for axis in "CS" if axis in axes]
    stored = np.moveaxis(stored, [axes.index("Y"), axes.index("X"), *channels], range(-2 - len(channels), 0))
    rows, columns, *depths = stored.shape[-2 - len(channels) :]
    return Picture(stored.reshape(-1, rows, columns, math.prod(depths)), white, "C" not in axes, remarks)


def _rgb_from_ycbcr(stored: np.ndarray, axis: int, tags: Any, white: int) -> np.ndarray:
    """Convert the three samples along `axis` to red, green and blue, with the file's own coefficients."""

    def fractions(tag: int, default: tuple[int, ...]) -> np.ndarray:
        return np.divide(*np.reshape(tags.valueof(tag, default), (-1, 2)).T)

    middle = (white + 1) // 2
    full_range = (0, 1, white, 1, middle, 1, white, 1, middle, 1, white, 1)
    zeros, tops = fractions(_BLACK_AND_WHITE_TAG, full_range).reshape(3, 2).T
    scaled = (np.moveaxis(stored, axis, -1) - zeros) * [white, middle - 1, middle - 1] / (tops - zeros)
    luma, blue_chroma, red_chroma = np.moveaxis(scaled, -1, 0)
    red_weight, green_weight, blue_weight = fractions(_LUMA_TAG, _LUMA_WEIGHTS)
    red, blue = luma + 2 * (1 - red_weight) * red_chroma, luma + 2 * (1 - blue_weight) * blue_chroma
    green = (luma - red_weight * red - blue_weight * blue) / green_weight
    return np.stack([red, green, blue], axis).round().clip(0, white).astype(stored.dtype)


def _calibrated(stored: np.ndarray, imagej: dict, remarks: list[str]) -> tuple[np.ndarray, float]:
    """The values that ImageJ shows, and their white."""
    if imagej["cf"] not in _POLYNOMIALS:
        raise InputError(
            "has a calibration that is no polynomial. Convert it to 32-bit in ImageJ, which applies it."
        )
    coefficients = [float(imagej.get(f"c{power}", 0)) for power in range(imagej["cf"] + 2)]
    values = np.polynomial.polynomial.polyval(stored.astype(float), coefficients)
    if coefficients == _SIGNED:
        remarks.append("ImageJ marks it as signed")
        return values, _WHITE_16_BIT
    remarks.append(
        f"ImageJ's calibration gives its values in {_unescaped(imagej.get('vunit', 'its own unit'))}"
    )
    return values, 1


def _unescaped(text: object) -> str:
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(text))


def _pixel_size(file: Any) -> tuple[list[float], str] | None:
    if file.ome_metadata:
        sizes = [re.search(rf'PhysicalSize{axis}="([^"]+)"', file.ome_metadata) for axis in "XYZ"]
        unit = re.search(r'PhysicalSizeXUnit="([^"]+)"', file.ome_metadata)
        return (
            ([float(size[1]) for size in sizes if size], unit[1] if unit else "µm")
            if all(sizes[:2])
            else None
        )
    first, imagej = file.pages.first, file.imagej_metadata or {}
    # Inches are what a program writes that knows no better.
    name = imagej.get("unit") or {"CENTIMETER": "cm", "MILLIMETER": "mm", "MICROMETER": "µm"}.get(
        getattr(first.resolutionunit, "name", "")
    )
    if not name or not all(first.resolution):
        return None
    spacing = [float(imagej["spacing"])] if "spacing" in imagej else []
    return [1 / each for each in first.resolution] + spacing, _unescaped(name).replace("micron", "µm")


def _upright(pages: np.ndarray, orientation: int) -> np.ndarray:
    """TIFF's orientations 1 to 8 say at which sides the first row and column are shown."""
    if orientation > 4:
        pages = pages.swapaxes(1, 2)
    return np.flip(pages, [(), (2,), (1, 2), (1,)][(orientation - 1) % 4])
