"""Compiled programs, kept on disk between runs."""

import contextlib
import os
import stat
import tempfile
import warnings
from pathlib import Path

import jax
from jax._src import compilation_cache

MAX_CACHE_BYTES = 2**30


class DiskCache:
    """Takes the place of JAX's own, which leaves a damaged entry for ever, and needs a lock to limit its size.

    JAX writes an entry only when it could not read one, so here a write always replaces what is there.
    """

    def __init__(self, folder: str) -> None:
        self._path = Path(folder)  # the name that JAX reads

    def get(self, key: str) -> bytes | None:
        path = self._path / f"{key}-cache"
        try:
            os.utime(path)
            return path.read_bytes()
        except OSError:
            return None

    def put(self, key: str, value: bytes) -> None:
        with tempfile.NamedTemporaryFile(dir=self._path, suffix="-cache", delete=False) as file:
            file.write(value)
        os.replace(file.name, self._path / f"{key}-cache")
        self._remove_least_recently_used()

    def _remove_least_recently_used(self) -> None:
        entries = {}
        for path in self._path.glob("*-cache"):
            with contextlib.suppress(FileNotFoundError):  # another process may be doing the same
                entries[path] = path.stat()
        kept = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
            kept += entries[path].st_size
            if kept > MAX_CACHE_BYTES:
                path.unlink(missing_ok=True)


def enable_compilation_cache() -> None:
    """Keep compiled programs between runs, in a folder that only this user can write: they are code that will be run.

    QJAX_CACHE names another folder, or is "off". A cache that the user has set up for JAX is left as it is.
    """
    asked = os.environ.get("QJAX_CACHE", "")
    if asked.lower() == "off" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        folder = Path(asked or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "qjax"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        about = folder.stat()
    except (OSError, RuntimeError):
        return
    if hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        warnings.warn(f"Others can write to {folder}, so compiled programs are not kept there.", stacklevel=2)
    elif os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        # JAX has no public way to name a cache. Should this one go, its own cache serves.
        compilation_cache.get_file_cache = lambda path: (DiskCache(path), path)  # type: ignore[assignment, return-value]
