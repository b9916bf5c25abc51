"""Devices, the compilation cache, and what `qjax info` reports."""

import contextlib
import contextvars
import os
import platform
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib

from qjax._version import __version__
from qjax.errors import InputError, unknown_name
from qjax.kernels import native, selected_kernel

_devices: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("devices", default=())


def chosen_devices() -> tuple[Any, ...]:
    """The devices over which points are shared; none means JAX's default one."""
    return _devices.get()


@contextlib.contextmanager
def use_device(name: str | None) -> Iterator[None]:
    """Share the points of each solve between all local devices of a kind: "cpu", "gpu", or None for the best."""
    if name is not None and (name := str(name).lower()) not in ("cpu", "gpu"):
        raise unknown_name("device", name, ["cpu", "gpu"])
    try:
        devices = tuple(jax.local_devices(backend=name))
    except RuntimeError:
        present = ", ".join(dict.fromkeys(device.platform for device in jax.local_devices()))
        hint = ' For an NVIDIA card, install JAX\'s CUDA support: pip install "jax[cuda12]".' if name == "gpu" else ""
        raise InputError(f"No {str(name).upper()} is available: JAX finds only {present}.{hint}") from None
    token = _devices.set(devices if len(devices) > 1 else ())
    try:
        with jax.default_device(devices[0]) if devices[0] != jax.local_devices()[0] else contextlib.nullcontext():
            yield
    finally:
        _devices.reset(token)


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


def describe_machine() -> dict[str, str]:
    kernel = selected_kernel()
    if kernel != "portable":
        kernel = f"native ({kernel}, {native.threads()} threads)"
    elif not native.runnable_variants():
        kernel += f", in place of the native one, as {native.obstacle()}"
    return {
        "qjax": __version__,
        "python": platform.python_version(),
        "jax": f"{jax.__version__} (jaxlib {jaxlib.__version__})",
        "devices": ", ".join(f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.local_devices()),
        "kernel": kernel if jax.default_backend() == "cpu" else f"portable; on the CPU, {kernel}",
        "cache": jax.config.jax_compilation_cache_dir or "off",  # type: ignore[attr-defined]
    }
