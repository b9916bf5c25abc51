"""Queueing models solved as quasi-birth-death processes. The names in `__all__` are the whole public interface."""

import os

import jax

from qjax._version import __version__

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = ["__version__"]
