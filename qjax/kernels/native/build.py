"""Compiles the native kernel, one library for each instruction set. Run this file to rebuild in a checkout.

Separate libraries keep wide instructions out of the code that the variants would otherwise share. Each carries a hash
of its sources, in its name and inside, so that one built from other sources is never taken for it.
This file imports nothing from qjax, because it runs before qjax is installed.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

HERE = Path(__file__).parent
X86_VARIANTS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}
VARIANTS = {"baseline": [], **(X86_VARIANTS if platform.machine().lower() in ("x86_64", "amd64") else {})}


def source_hash() -> str:
    sources = sorted([*HERE.glob("*.cc"), *HERE.glob("*.h")])
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def library_name(variant: str) -> str:
    return f"kernel_{variant}_{source_hash()}.so"


def build(folder: Path = HERE, variants: Sequence[str] = tuple(VARIANTS), flags: Sequence[str] = ()) -> list[Path]:
    """Build the variants into `folder`, and give those that compiled. Raises OSError if none did."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise OSError("jaxlib, which holds the XLA headers, is not installed")
    command = [
        *shlex.split(os.environ.get("CXX", "c++")),
        *["-std=c++17", "-O2", "-ffp-contract=fast", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden"],
        *["-DNDEBUG", f'-DQJAX_SOURCES="{source_hash()}"', "-isystem", str(Path(jaxlib.origin).parent / "include")],
        *flags,
        str(HERE / "handlers.cc"),
    ]
    libraries = {variant: folder / library_name(variant) for variant in variants}
    compilers = {
        variant: subprocess.Popen([*command, *VARIANTS[variant], "-o", str(library)], stderr=subprocess.PIPE, text=True)
        for variant, library in libraries.items()
    }
    failures = []
    for variant, compiler in compilers.items():
        complaint = compiler.communicate()[1]
        if compiler.returncode:
            failures.append(f"the C++ compiler failed on the {variant} variant:\n{complaint[-4000:]}")
            del libraries[variant]
    if not libraries:
        raise OSError(failures[0])
    for failure in failures:
        print(f"qjax goes on without one variant of its kernel, as {failure}", file=sys.stderr)
    return list(libraries.values())


def build_missing() -> list[Path]:
    """Build here, unless every variant was built from these very sources."""
    libraries = [HERE / library_name(variant) for variant in VARIANTS]
    return libraries if all(library.exists() for library in libraries) else build()


if __name__ == "__main__":
    print(*build(), sep="\n")
