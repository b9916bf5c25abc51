"""One writer for a folder, on any file system. A sweep that is killed never keeps the next one out for long.

The operating system frees its own lock when the holder dies. Where it has none, as on some network file systems, the
holder keeps rewriting a file instead. One that has stood still for a while is taken over, so no clocks need agree.
"""

import contextlib
import itertools
import os
import platform
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from qjax.errors import InputError

LOCK_NAME = ".lock"
LEASE_NAME = ".lease"
_BEAT_SECONDS = 0.5
_SILENT_BEATS = 20


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[Callable[[], None]]:
    """Gives a check to make before each write, which raises if the folder has been taken over."""
    with (folder / LOCK_NAME).open("ab") as file:
        if _lock(file, folder):
            yield lambda: None
        else:
            with _lease(folder) as check:
                yield check


def _lock(file: BinaryIO, folder: Path) -> bool:
    """False if this system or file system has no locks."""
    try:
        import fcntl

        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise _in_use(folder, "") from None
    except (ImportError, OSError):
        return False
    return True


@contextlib.contextmanager
def _lease(folder: Path) -> Iterator[Callable[[], None]]:
    path = folder / LEASE_NAME
    if path.exists():
        _wait_until_abandoned(path)
    holder = f"process {os.getpid()} on {platform.node()}\n{uuid.uuid4().hex}\n"
    try:
        file = path.open("xb", buffering=0)
    except FileExistsError:
        raise _in_use(folder, "") from None
    stop = threading.Event()

    def beat() -> None:
        for number in itertools.count():
            with contextlib.suppress(OSError):  # the sweep's own writes will report a full disk
                file.seek(len(holder.encode()))
                file.write(b"%d" % number)
                os.fsync(file.fileno())
            if stop.wait(_BEAT_SECONDS):
                return

    def check() -> None:
        if not _read(path).startswith(holder):
            raise InputError(f"Another sweep took over {folder} while this one stood still. Let that one finish.")

    thread = threading.Thread(target=beat, name="qjax-lease", daemon=True)
    with file:
        file.write(holder.encode())
        thread.start()
        try:
            yield check
        finally:
            stop.set()
            thread.join()
            file.close()
            if _read(path).startswith(holder):
                path.unlink()


def _wait_until_abandoned(path: Path) -> None:
    first = _read(path)
    holder = first.partition("\n")[0] or "a sweep"
    for _ in range(_SILENT_BEATS):
        time.sleep(_BEAT_SECONDS)
        if not path.exists():
            return
        if _read(path) != first:
            raise _in_use(path.parent, f" ({holder})")
    warnings.warn(f"{path.parent} was held by {holder}, which has stopped. This sweep takes over.", stacklevel=2)
    path.unlink(missing_ok=True)


def _read(path: Path) -> str:
    try:
        return path.read_bytes().decode(errors="replace")
    except FileNotFoundError:
        return ""


def _in_use(folder: Path, by: str) -> InputError:
    return InputError(
        f"Another sweep is writing to {folder} and holds its lock{by}. Wait for it to end, or choose another folder."
    )
