"""Compiles the native kernel, one library for each instruction set. Run this file to build it where qjax is installed.

Separate libraries keep wide instructions out of the code that the variants would otherwise share. Each carries a hash
of its sources, in its name and inside, so that one built from other sources is never taken for it.
This file imports nothing from qjax, because it runs before qjax is installed.
"""

import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
X86_VARIANTS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}
ZIG = (sys.executable, "-m", "ziglang", "c++")
OLDEST_MACOS = 11


class Platform(NamedTuple):
    """`system` is "linux", "macos" or "windows", and `machine` is "x86_64", "aarch64" or another."""

    system: str
    machine: str

    @property
    def variants(self) -> dict[str, list[str]]:
        """The flags of each instruction set."""
        return {"baseline": [], **(X86_VARIANTS if self.machine == "x86_64" else {})}

    @property
    def zig_target(self) -> str:
        version = {"linux": "-gnu.2.28", "macos": f".{OLDEST_MACOS}.0", "windows": "-gnu"}[self.system]
        return f"{self.machine}-{self.system}{version}"

    @property
    def tag(self) -> str:
        """Of a wheel whose libraries were built for `zig_target`."""
        if self.system == "macos":
            return f"macosx_{OLDEST_MACOS}_0_{self.machine.replace('aarch64', 'arm64')}"
        if self.system == "windows":
            return "win_amd64" if self.machine == "x86_64" else "win_arm64"
        return f"manylinux_2_28_{self.machine}"


# Those for which there is a jaxlib, by the tags of their wheels.
PLATFORMS = {
    it.tag: it
    for it in (
        Platform("linux", "x86_64"),
        Platform("linux", "aarch64"),
        Platform("macos", "aarch64"),
        Platform("windows", "x86_64"),
    )
}


def this_platform() -> Platform:
    # On Windows on Arm, an x86 Python runs under emulation and reports the processor's own machine.
    machine = "amd64" if sysconfig.get_platform() == "win-amd64" else platform.machine().lower()
    system = {"darwin": "macos", "win32": "windows"}.get(sys.platform, "linux")
    return Platform(system, {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine))


VARIANTS = this_platform().variants


def local_tag() -> str:
    """Of a wheel that is built here. Python's own platform on a Mac may be one that pip refuses, or a universal one."""
    here = this_platform()
    return here.tag if here.system == "macos" else re.sub(r"[-.]", "_", sysconfig.get_platform())


def source_hash() -> str:
    sources = sorted([*HERE.glob("*.cc"), *HERE.glob("*.h")], key=lambda path: path.name)
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def library_name(variant: str) -> str:
    """ctypes loads a library by its path, so one suffix serves on every system."""
    return f"kernel_{variant}_{source_hash()}.so"


def entry_points() -> list[str]:
    """The functions that the sources offer to Python and to XLA."""
    text = "\n".join(path.read_text(encoding="utf-8") for path in HERE.glob("*.cc"))
    return sorted(set(re.findall(r"\b(qjax_\w+)\s*[(,]", re.sub(r"//.*", "", text))))


def how_to_build() -> str:
    """Installing qjax again would do nothing where pip finds that it has this version already."""
    quote = subprocess.list2cmdline if this_platform().system == "windows" else shlex.join
    return (
        f"Run: {quote([sys.executable, str(HERE / 'build.py')])}\n"
        f"If you have no C++ compiler, first run: {quote([sys.executable, '-m', 'pip', 'install', 'ziglang'])}"
    )


def compilers(target: Platform) -> list[list[str]]:
    """The commands to try in turn. The sources use GCC's vector types, which Microsoft's compiler lacks."""
    chosen = _split(os.environ.get("CXX", ""), target)
    if chosen and re.split(r"[\\/]", chosen[0].lower())[-1].removesuffix(".exe") not in ("cl", "clang-cl"):
        return [chosen]
    if not importlib.util.find_spec("ziglang"):
        return [["c++"]]
    zig = [*ZIG, "-target", target.zig_target]
    return [zig] if target.system == "windows" else [["c++"], zig]


def _split(command: str, target: Platform) -> list[str]:
    if shutil.which(command):  # a path, which may hold spaces
        return [command]
    if target.system == "windows":  # where a backslash escapes nothing
        return [word.strip('"') for word in shlex.split(command, posix=False)]
    return shlex.split(command)


def _system_flags(compiler: Sequence[str], target: Platform, is_wide: bool) -> list[str]:
    if "ziglang" in compiler:  # it links its own runtime into the library
        return ["-g0", "-s", "-fPIC"]
    if target.system == "windows":
        # Python does not look for MinGW's runtime on the PATH, and GCC there misaligns wide vectors on the stack.
        is_gcc = not re.search("clang|zig", compiler[0].lower())
        return ["-static", *["-Wa,-muse-unaligned-vector-move"] * (is_gcc and is_wide)]
    return ["-fPIC", "-pthread", *[f"-mmacosx-version-min={OLDEST_MACOS}.0"] * (target.system == "macos")]


def _compile(compiler: Sequence[str], target: Platform, flags: Sequence[str], library: Path) -> str | None:
    """Gives the compiler's complaint if it fails."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        return "jaxlib, which holds the XLA headers, is not installed"
    base = [*compiler, "-O2", *_system_flags(compiler, target, "-mfma" in flags)]
    options = [
        *["-std=c++17", "-ffp-contract=fast", "-fvisibility=hidden", "-DNDEBUG", f'-DQJAX_SOURCES="{source_hash()}"'],
        *["-isystem", str(Path(jaxlib.origin).parent / "include"), *flags],
    ]
    sources = sorted(map(str, HERE.glob("*.cc")))
    # A linker may leave more files beside the library, or half of one.
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        built = str(Path(scratch, library.name))
        commands = [[*base, *options, "-shared", *sources, "-o", built]]
        if "ziglang" in compiler:
            # It would spend minutes on compiling its C++ library again for each instruction set that it links for.
            objects = {source: f"{built}.{number}.o" for number, source in enumerate(sources)}
            commands = [[*base, *options, "-c", source, "-o", made] for source, made in objects.items()]
            commands.append([*base, "-shared", *objects.values(), "-o", built])
        for command in commands:
            try:
                done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            except OSError as error:
                return f"{compiler[0]} cannot be run: {error}"
            if done.returncode:
                return (done.stdout + done.stderr)[-4000:]
        Path(built).replace(library)
    return None


def build(folder: Path = HERE, variants: Sequence[str] = tuple(VARIANTS), flags: Sequence[str] = ()) -> list[Path]:
    """Build the variants for this machine into `folder`, and give those that compiled. Raises OSError if none did."""
    target = this_platform()
    libraries = {variant: folder / library_name(variant) for variant in variants}
    for compiler in compilers(target):
        with ThreadPoolExecutor(len(libraries)) as threads:
            jobs = {
                variant: threads.submit(_compile, compiler, target, [*flags, *VARIANTS[variant]], library)
                for variant, library in libraries.items()
            }
        failures = {variant: job.result() for variant, job in jobs.items() if job.result() is not None}
        if len(failures) < len(libraries):
            break
    else:
        raise OSError(_failure(*failures.popitem()))
    for failure in failures.items():
        print(f"qjax goes on without one variant of its kernel, as {_failure(*failure)}", file=sys.stderr)
    return [library for variant, library in libraries.items() if variant not in failures]


def build_for(target: Platform, folder: Path) -> list[Path]:
    """Build every variant for any platform, with the ziglang package. Raises OSError unless all compile."""
    libraries = {variant: folder / library_name(variant) for variant in target.variants}
    for variant, library in libraries.items():
        complaint = _compile([*ZIG, "-target", target.zig_target], target, target.variants[variant], library)
        if complaint is not None:
            raise OSError(_failure(variant, complaint))
    return list(libraries.values())


def _failure(variant: str, complaint: str | None) -> str:
    return f"the C++ compiler failed on the {variant} variant:\n{complaint}"


def build_missing() -> list[Path]:
    """Build here, unless every variant was built from these very sources."""
    libraries = [HERE / library_name(variant) for variant in VARIANTS]
    return libraries if all(library.exists() for library in libraries) else build()


if __name__ == "__main__":
    try:
        print(*build(), sep="\n")
    except OSError as error:
        sys.exit(f"The kernel was not built, as {error}\n{how_to_build()}")
