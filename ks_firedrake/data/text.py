"""Reads text as editors and spreadsheets save it."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

LARGEST_DATA_FILE = 500_000_000
_BYTES_AT_ONCE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    content = bytearray()
    with reading(), path.open("rb") as stream:
        size = os.fstat(stream.fileno()).st_size
        # A pipe or a device does not tell its size.
        while max(size, len(content)) <= limit and (part := stream.read(_BYTES_AT_ONCE)):
            content += part
    if max(size, len(content)) > limit:
        raise InputError(f"is larger than the limit of {limit / 1e6:g} MB.")
    return bytes(content)


@contextmanager
def reading() -> Iterator[None]:
    """Turns the failure to open or to hold a file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}.") from None
    except MemoryError:
        raise InputError("is too large for the memory that is free.") from None


def check_count(count: float, limit: float, things: str) -> None:
    """Refuse a file by the size that it would have in memory, before it takes that up."""
    if count > limit:
        raise InputError(
            f"is too large: it has {count / 1e6:.0f} million {things}, "
            f"and the limit is {limit / 1e6:g} million."
        )


def decode(content: bytes) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark, else Windows-1252; any line ends."""
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    if not encodings and b"\0" in content[:200]:
        encodings = ["utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            text = text.lstrip("\ufeff").rstrip("\x1a")
            return re.sub(r"\r\r*\n?", "\n", text)
    raise InputError("is not text in UTF-8, UTF-16 or Windows-1252.")
