"""Pictures and stacks as arrays at their full depth, in which black is 0 and white is 1."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError, unknown
from .text import check_count

PICTURES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm")
#: For the pages that are read. A pixel takes about 30 bytes on its way to the mesh.
MOST_PIXELS = 180_000_000
#: The channel that stands for a palette's own numbers.
INDEX = "index"
_COLOURS = ("red", "green", "blue")


@dataclass
class Picture:
    """As a file stores it."""

    #: By page, row, column and channel.
    stored: np.ndarray
    #: The stored value that becomes 1.
    white: float
    #: Whether the channels are colours, with an opacity last.
    is_colour: bool
    #: What was chosen, for the user.
    remarks: list[str] = field(default_factory=list)
    #: Along x, y and perhaps z, and the unit; if the file gives them.
    pixel_size: tuple[list[float], str] | None = None

    def values(self, channel: str | int | None) -> np.ndarray:
        """By page, row and column."""
        chosen = self._channel(channel)
        self.remarks += [f"channel {channel}"] * (channel is not None and self.stored.shape[-1] > 1)
        if self.white != 1:
            self.remarks.append(f"its values are divided by {self.white:g}")
        return np.divide(chosen, self.white, dtype=float)

    def _channel(self, channel: str | int | None) -> np.ndarray:
        stored, count = self.stored, self.stored.shape[-1]
        colours = stored[..., : 3 if count >= 3 else 1] if self.is_colour else stored
        if channel is None:
            is_grey = all(
                np.array_equal(colours[..., 0], colours[..., k], equal_nan=True)
                for k in range(1, colours.shape[-1])
            )
            if is_grey and (stored[..., colours.shape[-1] :] == self.white).all():
                return stored[..., 0]
            brightest = int(np.nansum(colours, axis=(0, 1, 2)).argmax())
            what, example = "colour or transparency", f'"{_COLOURS[brightest % 3]}"'
            if not self.is_colour:
                what, example = f"{count} channels", str(brightest + 1)
            raise InputError(
                f"has {what}, which stand for no one number. Choose a channel, as in channel = {example}, or "
                "save it in greyscale."
            )
        if self.is_colour and channel in _COLOURS:
            return colours[..., min(_COLOURS.index(str(channel)), colours.shape[-1] - 1)]
        if channel not in range(1, count + 1):
            raise unknown(
                "channel", str(channel), [*_COLOURS * self.is_colour, *map(str, range(1, count + 1))]
            )
        return stored[..., int(channel) - 1]


def check_page(page: int | None, count: int) -> None:
    if page is not None and page not in range(1, count + 1):
        raise InputError(f"page: must be from 1 to {count}; it is {page}.")


def check_pixels(pixels: float, channels: int) -> None:
    check_count(pixels * max(1, channels / 4), MOST_PIXELS, "pixels")


def check_palette(colours: np.ndarray, channel: str | int | None) -> None:
    """:param colours: those that the picture uses, a row for each."""
    if channel is None and np.ptp(colours[:, :3], axis=1).any():
        raise InputError(
            f'has a table of colours. If that only shows its values, as a LUT does, set channel = "{INDEX}". '
            'If the colours are the data, choose one, as in channel = "green".'
        )


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the decoders fail in many ways on a damaged file
        raise InputError(f"is damaged, or is no {path.suffix} picture ({type(error).__name__}).") from None
