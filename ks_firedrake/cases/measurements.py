"""Initial data from a grid of measurements: a NumPy file, a CSV file or a greyscale image."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import scipy
from PIL import Image, ImageOps

from ..errors import InputError, about
from .text import decode, read_bytes

LARGEST_FILE = 500_000_000
_IMAGES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm")
_TEXTS = (".csv", ".tsv", ".txt")
SUFFIXES = (".npy", *_TEXTS, *_IMAGES)
_COMMENT = re.compile(r"\s*#(\s|$)")  # but not a spreadsheet's #N/A
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def read_grid(path: Path, decimal: str = ".") -> np.ndarray:
    with about(str(path)):
        if (suffix := path.suffix.lower()) not in SUFFIXES:
            raise InputError(f"is of an unknown kind. Use one of {', '.join(SUFFIXES)}.")
        content = read_bytes(path, LARGEST_FILE)
        try:
            if suffix in _TEXTS:
                grid = _from_text(decode(content), decimal)
            else:
                grid = (
                    _from_image(content)
                    if suffix in _IMAGES
                    else np.load(io.BytesIO(content), allow_pickle=False)
                )
        except InputError:
            raise
        except Exception as error:  # Pillow and NumPy fail in many ways on a damaged file
            raise InputError(
                f"is damaged, or is no {suffix} file of numbers ({type(error).__name__})."
            ) from None
        if not isinstance(grid, np.ndarray) or grid.dtype.kind not in "biuf" or grid.size == 0:
            raise InputError("holds no grid of real numbers.")
        if not np.isfinite(grid).all():
            raise InputError(
                f"has a value that is not finite at index {np.argwhere(~np.isfinite(grid))[0].tolist()}."
            )
        return grid.astype(float)


def sample_grid(grid: np.ndarray, fractions: np.ndarray, origin: str) -> np.ndarray:
    """Interpolate linearly at `fractions` of the bounding box, a row per direction.

    The grid's last index runs along x, and its values sit at the centres of equal pixels.
    """
    if len(fractions) == 1:
        grid = np.atleast_1d(grid.squeeze())
    if grid.ndim != len(fractions):
        raise InputError(f"the grid has the shape {grid.shape}, and the mesh is {len(fractions)}D.")
    if grid.ndim > 1 and origin == "upper":
        grid = np.flip(grid, axis=-2)
    indices = fractions[::-1] * np.array(grid.shape)[:, None] - 0.5
    return scipy.ndimage.map_coordinates(grid, indices, order=1, mode="nearest")


def _from_image(content: bytes) -> np.ndarray:
    """Black is 0 and white is 1."""
    opened = Image.open(io.BytesIO(content), formats=("PNG", "TIFF", "JPEG", "BMP", "PPM"))
    if getattr(opened, "n_frames", 1) > 1:
        raise InputError("holds several images. Save one, or the stack as a .npy file.")
    image = ImageOps.exif_transpose(opened)
    if image.mode == "F" or image.mode.startswith("I"):
        return np.asarray(image) / (1 if image.mode == "F" else 65535)
    red, green, blue, alpha = np.asarray(image.convert("RGBA")).transpose(2, 0, 1)
    if (red != green).any() or (red != blue).any() or (alpha < 255).any():
        raise InputError("has colour or transparency, which stand for no one number. Save it in greyscale.")
    return red / 255


def _from_text(text: str, decimal: str) -> np.ndarray:
    lines = [(number, line.replace("−", "-")) for number, line in enumerate(text.split("\n"), 1)]
    lines = [
        (number, line) for number, line in lines if line.strip(' \t,;"\xa0') and not _COMMENT.match(line)
    ]
    delimiters = ";\t|" + "," * (decimal == ".")
    delimiter = next((sign for sign in delimiters if lines and sign in lines[-1][1].strip(" \t")), None)
    rows: list[list[float]] = []
    for number, line in lines:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
        cells = [cell.strip().strip('"') for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if not rows and not any(re.match(r"[-+.]?\d|(?i:nan|inf)$", cell) for cell in cells):
            continue  # a title, or the columns' names
        for cell in cells:
            if not _NUMBER.fullmatch(cell.replace(decimal, ".")) or (decimal == "," and "." in cell):
                hint = (
                    ' If the comma is a decimal mark, set decimal = ",".'
                    if "," in cell or re.search(r"\d \d", cell)
                    else ""
                )
                raise InputError(f"line {number}: {cell[:40]!r} is not a number.{hint}")
        if rows and len(cells) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(cells)} values, and the rows above have {len(rows[0])}."
            )
        rows.append([float(cell.replace(decimal, ".")) for cell in cells])
    return np.array(rows)
