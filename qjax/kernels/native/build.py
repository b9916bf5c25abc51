"""Compiles the native kernel, one library for each instruction set. Run this file to rebuild in a checkout.

Separate libraries keep wide instructions out of the code that the variants would otherwise share.
It imports nothing from qjax, because it runs before qjax is installed.
"""

import importlib.util
import os
import platform
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

HERE = Path(__file__).parent
X86_VARIANTS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}
VARIANTS = {"baseline": [], **(X86_VARIANTS if platform.machine().lower() in ("x86_64", "amd64") else {})}


def build(folder: Path = HERE, variants: Sequence[str] = tuple(VARIANTS), flags: Sequence[str] = ()) -> list[Path]:
    """Build the variants into `folder`. Raises OSError if the compiler is missing or fails."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise OSError("jaxlib, which holds the XLA headers, is not installed")
    command = [
        *shlex.split(os.environ.get("CXX", "c++")),
        *["-std=c++17", "-O2", "-ffp-contract=fast", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden"],
        *["-DNDEBUG", "-isystem", str(Path(jaxlib.origin).parent / "include"), *flags],
        str(HERE / "handlers.cc"),
    ]
    libraries = [folder / f"kernel_{variant}.so" for variant in variants]
    compilers = [
        subprocess.Popen([*command, *VARIANTS[variant], "-o", str(library)], stderr=subprocess.PIPE, text=True)
        for variant, library in zip(variants, libraries, strict=True)
    ]
    complaints = [compiler.communicate()[1] for compiler in compilers]
    for compiler, complaint in zip(compilers, complaints, strict=True):
        if compiler.returncode:
            raise OSError(f"the C++ compiler failed:\n{complaint[-4000:]}")
    return libraries


if __name__ == "__main__":
    print(*build(), sep="\n")
