"""Which kernel runs: the widest native variant on a CPU, unless QJAX_KERNEL says otherwise, and else the portable."""

import functools
import os
import warnings

import jax

from qjax.errors import InputError, unknown_name
from qjax.kernels import native

_first_solved_in: list[int] = []  # the id of the process


def check_runtime() -> None:
    """Raise if JAX cannot solve here: in 32-bit mode, or in a forked process, which lacks JAX's threads."""
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "qjax needs JAX's 64-bit mode. Unset JAX_ENABLE_X64, set it to 1, "
            'or call jax.config.update("jax_enable_x64", True) before you solve.'
        )
    if not _first_solved_in:
        _first_solved_in.append(os.getpid())
    if _first_solved_in[0] != os.getpid():
        raise RuntimeError(
            "This process was forked after a solve, and JAX would hang in it. Start workers with spawn, as in "
            'multiprocessing.get_context("spawn").Pool(); or pass arrays to one call, which uses every core.'
        )


def selected_kernel() -> str:
    """What a CPU runs: "portable", or a variant of the native kernel. Other devices always run the portable one."""
    asked = os.environ.get("QJAX_KERNEL", "").strip().lower()
    if asked == "portable":
        return asked
    if asked in native.VARIANTS:
        if obstacle := native.obstacle(asked):
            raise InputError(f"QJAX_KERNEL={asked} cannot be used, as {obstacle}")
        return asked
    if asked not in ("", "native"):
        raise unknown_name("QJAX_KERNEL", asked, ["native", "portable", *native.VARIANTS])
    if variants := native.runnable_variants():
        return variants[0]
    if asked:
        raise InputError(f"QJAX_KERNEL=native cannot be used, as {native.obstacle()}")
    _say_why_portable()
    return "portable"


def default_device() -> jax.Device:  # type: ignore[valid-type]
    """Where JAX runs a call on NumPy arrays now."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def runs_natively() -> bool:
    return selected_kernel() != "portable" and default_device().platform == "cpu"


@functools.cache
def _say_why_portable() -> None:
    """pip hides what a build prints, so the user learns it here."""
    if jax.default_backend() == "cpu":
        warnings.warn(
            f"qjax is using its slower portable kernel in place of the native one, as {native.obstacle()}\n"
            "Set QJAX_KERNEL=portable to silence this.",
            stacklevel=2,
        )
