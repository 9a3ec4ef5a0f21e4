"""NumPy archives that are replaced whole, and whose damage is noticed."""

import json
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .files import replacing


class InParts(NamedTuple):
    """An array of floats whose rows arrive in parts, so that it need never be held whole."""

    shape: tuple[int, ...]
    parts: Iterable[np.ndarray]


def write_archive(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays, and any that come `InParts`, in the format of `np.savez`."""
    with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                if isinstance(array, InParts):
                    header = {"descr": "<f8", "fortran_order": False, "shape": array.shape}
                    np.lib.format.write_array_header_1_0(entry, header)
                    entry.writelines(part.astype("<f8", copy=False).tobytes() for part in array.parts)
                else:
                    np.lib.format.write_array(entry, np.asanyarray(array))


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Of an archive that a folder can do without. There are none if it is missing or damaged."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except Exception:  # zipfile and NumPy fail in many ways on a damaged file
        return {}


@contextmanager
def reading(path: Path) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Its header and its arrays. Whatever fails meanwhile counts as damage."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            damaged = archive.zip.testzip()
            if damaged:
                raise ValueError(f"the checksum of {damaged} is wrong")
            arrays = dict(archive)
        yield json.loads(str(arrays["header"])), arrays
    except Exception as error:  # zipfile and NumPy fail in many ways on a damaged file
        cause = "it is no NumPy archive" if "pickle" in str(error) else error
        raise InputError(
            f"the checkpoint is damaged ({cause}). Restore it from a copy, or start again."
        ) from None


def check_version(version: Any, latest: int) -> None:
    if version not in range(1, latest + 1):
        raise InputError(f"has format {version}, and this release reads up to {latest}. Upgrade it.")
