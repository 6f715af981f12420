"""Keeping a second run out of a folder on this machine. The operating system lets go when the process ends."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from clvspark.errors import StorageError


@contextmanager
def locked(folder: str) -> Iterator[None]:
    try:
        os.makedirs(folder, exist_ok=True)
        handle = os.open(os.path.join(folder, ".clvspark.lock"), os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise StorageError(
            f"Cannot write {folder} ({error.strerror}). Choose an output folder that you can write to."
        ) from None
    try:
        if _is_taken(handle):
            raise StorageError(f"Another run is using {folder}. Wait for it to end, then run again.")
        yield
    finally:
        os.close(handle)


def _is_taken(handle: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network drives have no locks. A rival is then noticed as on any other storage.
        return isinstance(error, BlockingIOError | PermissionError)
    return False
