"""Keeps two live runs out of one folder. The system ends a lock with its process, so none goes stale."""

import fcntl
import os
from pathlib import Path

from ..errors import InputError

# By folder. A later run of this process takes over from one that an exception has cut short.
_HELD: dict[Path, int] = {}


def lock(folder: Path) -> None:
    release(folder)
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError:  # there is no folder yet
        return
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(
            f"another run is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except OSError:  # some network file systems cannot lock a folder
        pass
    _HELD[folder.resolve()] = descriptor


def release(folder: Path) -> None:
    descriptor = _HELD.pop(folder.resolve(), None)
    if descriptor is not None:
        os.close(descriptor)
