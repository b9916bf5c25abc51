"""Builds a wheel for each platform, checks the libraries in it, and runs those for Linux. Start it with .ci/wheels."""

import argparse
import os
import re
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import lief

ROOT = Path(__file__).resolve().parent.parent
BUILDER = runpy.run_path(str(ROOT / "qjax/kernels/native/build.py"))
PLATFORMS = BUILDER["PLATFORMS"]
TRIAL = ROOT / ".ci/try_kernel.py"

# What every installation of each system has. On Windows that is from version 10, with its universal C runtime.
SYSTEM_LIBRARIES = {
    "linux": r"lib(c|m|dl|pthread)\.so\.\d|ld-linux-[\w-]+\.so\.\d",
    "macos": r"/usr/lib/libSystem\.B\.dylib",
    "windows": r"(?i)(kernel32|ntdll|api-ms-win-(crt|core)-[\w-]+)\.dll",
}
MACHINES = {"x86_64": ("X86_64", "AMD64"), "aarch64": ("AARCH64", "ARM64")}
NEWEST_GLIBC = (2, 28)


def run(*command: str | Path, folder: Path = ROOT, **environment: str) -> None:
    if subprocess.run(command, cwd=folder, env=os.environ | environment).returncode:
        sys.exit(f"This failed: {' '.join(map(str, command))}")


def require(condition: object, fault: str) -> None:
    if not condition:
        sys.exit(fault)


def build(tag: str, work: Path) -> Path:
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", work / tag, QJAX_WHEEL_PLATFORM=tag)
    (wheel,) = (work / tag).glob(f"*-py3-none-{tag}.whl")
    return wheel


def check(tag: str, wheel: Path) -> None:
    target = PLATFORMS[tag]
    with zipfile.ZipFile(wheel) as archive:
        names = sorted(name for name in archive.namelist() if name.endswith(".so"))
        wanted = sorted(f"qjax/kernels/native/{BUILDER['library_name'](variant)}" for variant in target.variants)
        require(names == wanted, f"{wheel.name} holds {names}, and should hold {wanted}.")
        for name in names:
            check_library(Path(archive.extract(name, wheel.parent / "libraries")), target.system, target.machine)


def check_library(path: Path, system: str, machine: str) -> None:
    binary = lief.parse(path)
    if system == "linux":
        require(isinstance(binary, lief.ELF.Binary), f"{path} is no ELF library.")
        processor = binary.header.machine_type
        exported = {symbol.name for symbol in binary.exported_symbols}
        needed = list(binary.libraries)
        versions = [it.name for library in binary.symbols_version_requirement for it in library.get_auxiliary_symbols()]
        newest = max(tuple(map(int, re.findall(r"\d+", version))) for version in versions)
        require(newest <= NEWEST_GLIBC, f"{path} needs glibc {newest}.")
    elif system == "macos":
        require(isinstance(binary, lief.MachO.Binary), f"{path} is no Mach-O library.")
        processor = binary.header.cpu_type
        exported = {symbol.name.removeprefix("_") for symbol in binary.exported_symbols}
        needed = [it.name for it in binary.libraries if it.command != lief.MachO.LoadCommand.TYPE.ID_DYLIB]
        oldest = binary.build_version.minos
        require(list(oldest[:2]) <= [BUILDER["OLDEST_MACOS"], 0], f"{path} needs macOS {oldest}.")
        require(binary.has_code_signature, f"{path} is not signed, so an Arm Mac would not load it.")
        # Only the system's library may be left to supply a symbol.
        unbound = [it.symbol.name for it in binary.bindings if it.library_ordinal == -2]
        require(not unbound, f"{path} leaves these symbols to chance: {unbound}.")
    else:
        require(isinstance(binary, lief.PE.Binary), f"{path} is no Windows library.")
        processor = binary.header.machine
        exported = {function.name for function in binary.exported_functions}
        needed = list(binary.libraries)
    require(processor.name in MACHINES[machine], f"{path} is for {processor.name}.")
    missing = set(BUILDER["entry_points"]()) - exported
    require(not missing, f"{path} does not export {sorted(missing)}.")
    foreign = [name for name in needed if not re.fullmatch(SYSTEM_LIBRARIES[system], name)]
    require(not foreign, f"{path} needs {foreign}, which the system may lack.")
    print(f"{path.name}: {processor.name}, exports {len(exported)} symbols, needs {' '.join(needed)}", flush=True)


def run_here(wheel: Path, work: Path) -> None:
    """In a fresh environment, outside the checkout."""
    environment = work / "x86_64"
    run(sys.executable, "-m", "venv", environment)
    run(environment / "bin/pip", "install", "--quiet", "--no-compile", wheel)
    run(environment / "bin/python", "-I", TRIAL, folder=work)
    run(environment / "bin/qjax", "check", folder=work, QJAX_KERNEL="native")


def run_under_qemu(wheel: Path, work: Path) -> None:
    """With Debian's Python for Arm, which is unpacked into the working folder and not installed."""
    apt, root, packages = work / "apt", work / "aarch64", work / "packages"
    for folder in ("lists/partial", "archives/partial"):
        (apt / folder).mkdir(parents=True)
    (apt / "status").touch()
    settings = {"APT::Architecture": "arm64", "APT::Architectures": "arm64", "Dir::Cache": apt}
    settings |= {"Dir::State::Lists": apt / "lists", "Dir::State::status": apt / "status"}
    apt_get = ["apt-get", "-qq", *(f"-o{name}={value}" for name, value in settings.items())]
    run(*apt_get, "update")
    run(*apt_get, "install", "--download-only", "--no-install-recommends", "python3", "libstdc++6")
    for package in apt.glob("archives/*.deb"):
        run("dpkg", "--extract", package, root)
    python = (root / "usr/bin/python3").resolve()
    platforms = [f"--platform=manylinux_2_{minor}_aarch64" for minor in range(17, 29)]
    run(
        *(sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--only-binary=:all:"),
        *(f"--python-version={python.name.removeprefix('python')}", "--platform=manylinux2014_aarch64", *platforms),
        *(f"--target={packages}", wheel),
    )
    run("qemu-aarch64", "-L", root, "-cpu", "neoverse-n1", python, TRIAL, folder=work, PYTHONPATH=str(packages))


def main() -> None:
    parser = argparse.ArgumentParser(prog=".ci/wheels", description=__doc__)
    parser.add_argument("tags", nargs="*", help=f"by default, all of: {' '.join(PLATFORMS)}")
    parser.add_argument("--no-run", action="store_true", help="build and check, but run no wheel")
    parser.add_argument("--work", type=Path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.tags) - set(PLATFORMS):
        parser.error(f"unknown platform {unknown.pop()}; choose from {', '.join(PLATFORMS)}")
    runners = {} if options.no_run else {"manylinux_2_28_x86_64": run_here, "manylinux_2_28_aarch64": run_under_qemu}
    (ROOT / "dist").mkdir(exist_ok=True)
    for tag in options.tags or PLATFORMS:
        wheel = build(tag, options.work)
        check(tag, wheel)
        if tag in runners:
            runners[tag](wheel, options.work)
        # Only a wheel that has passed is put where it can be handed out.
        (ROOT / "dist" / wheel.name).write_bytes(wheel.read_bytes())
        print(f"dist/{wheel.name}: built, checked and {'run' if tag in runners else 'NOT run'}", flush=True)


if __name__ == "__main__":
    main()
