"""What XLA has compiled, kept on disk between runs in JAX's own cache."""

import contextlib
import os
import stat
import warnings
from pathlib import Path

import jax

MAX_CACHE_BYTES = 2**30
# What compiles sooner than this is not worth a file.
FEWEST_SECONDS = 0.1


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
        jax.config.update("jax_persistent_cache_min_compile_time_secs", FEWEST_SECONDS)
        remove_oldest(folder)


def remove_oldest(folder: Path) -> None:
    """JAX would need a lock to limit the size of its cache, and a lock can hang on a shared file system."""
    entries = {}
    for path in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):  # another process may be doing the same
            entries[path] = path.stat()
    kept = 0
    for path in sorted(entries, key=lambda path: -entries[path].st_mtime_ns):
        kept += entries[path].st_size
        if kept > MAX_CACHE_BYTES:
            path.unlink(missing_ok=True)
