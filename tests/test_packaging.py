"""Wheels built here run outside the checkout, with a compiler and without; and the C++ is clean under sanitisers."""

import os
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pyarrow.parquet
import pytest

from qjax.kernels import native
from qjax.kernels.native.build import build

ROOT = Path(__file__).parent.parent
needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")


def run(*command, folder, **changes):
    environment = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "QJAX_KERNEL")}
    done = subprocess.run(
        [sys.executable, *command], cwd=folder, env=environment | changes, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout + done.stderr


@pytest.mark.parametrize("compiler", [pytest.param("c++", marks=needs_compiler), "no-such-compiler"])
def test_a_wheel_runs_a_sweep_elsewhere(compiler, tmp_path):
    unoptimised = f"""sh -c '{compiler} "$@" -O0' -"""  # which builds in a fraction of the time
    building = run("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, folder=ROOT, CXX=unoptimised)
    (wheel,) = tmp_path.glob("qjax_queues-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
        assert {name.split("/")[0] for name in archive.namelist() if ".dist-info" not in name} == {"qjax"}
    (tmp_path / "study.toml").write_text('model = "mmc"\n[params]\nmu = 1\nc = 1\n[sweep]\nlam = [0.25, 0.5]\n')
    script = "import qjax.cli, qjax.analysis as it; print(it.__file__, it.describe_machine()); qjax.cli.main()"
    output = run("-c", script, "sweep", "study.toml", "--out", "out", folder=tmp_path)
    assert str(tmp_path / "qjax") in output
    assert ("portable" in building) == ("was not built" in output) == (compiler != "c++")
    assert pyarrow.parquet.read_table(tmp_path / "out")["p_empty"].to_pylist() == pytest.approx([0.75, 0.5])


@needs_compiler
@pytest.mark.skipif(platform.system() != "Linux" or not native.runnable_variants(), reason="needs Linux and the kernel")
def test_the_native_kernel_under_sanitisers(tmp_path):
    runtimes = [
        subprocess.check_output(["c++", f"-print-file-name={name}.so"], text=True).strip()
        for name in ("libasan", "libstdc++")
    ]
    if not all(map(os.path.isabs, runtimes)):
        pytest.skip("the compiler has no AddressSanitizer")
    widest = native.runnable_variants()[0]
    build(tmp_path, [widest], ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"])
    output = run(
        *(
            "-m",
            "pytest",
            "-q",
            "-s",
            "-p",
            "no:cacheprovider",
            "--slow",
            "tests/kernels/test_kernels.py",
            "tests/program",
        ),
        *("-k", f"{widest} or test_laws or retrial_buffer or erlang_a"),
        folder=ROOT,
        QJAX_NATIVE_FOLDER=str(tmp_path),
        LD_PRELOAD=" ".join(runtimes),
        ASAN_OPTIONS="detect_leaks=0",
    )
    assert " passed" in output
