"""The compiler's command and the wheel's tag on each platform. A stand-in compiler records what it was asked."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from packaging import tags

from qjax.kernels.native import build

WINDOWS = build.PLATFORMS["win_amd64"]
RECORDER = """import json, os, sys
if os.environ.get("FAILS_ON", "nothing") in sys.argv: sys.exit("no such instruction")
json.dump(sys.argv[1:], open(sys.argv[-1], "w"))
"""


@pytest.fixture
def ziglang(tmp_path, monkeypatch):
    folder = tmp_path / "site"
    (folder / "ziglang").mkdir(parents=True)
    (folder / "ziglang/__init__.py").touch()
    (folder / "ziglang/__main__.py").write_text(RECORDER)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    monkeypatch.delenv("CXX", raising=False)


def command_that_built(folder, variant="baseline"):
    (library,) = build.build(folder, [variant])
    return json.loads(library.read_text())


@pytest.mark.parametrize("chosen", ["", "cl", r'"C:\Program Files\Microsoft Visual Studio\cl.exe" /nologo'])
def test_windows_builds_with_ziglang(chosen, ziglang, tmp_path, monkeypatch):
    monkeypatch.setattr(build, "this_platform", lambda: WINDOWS)
    monkeypatch.setenv("CXX", chosen)
    command = command_that_built(tmp_path)
    assert command[:3] == ["c++", "-target", "x86_64-windows-gnu"]
    assert sum(word.endswith(".o") for word in command) == len(list(build.HERE.glob("*.cc")))


def test_a_compiler_that_is_chosen_on_windows_keeps_its_backslashes_and_links_statically(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "this_platform", lambda: WINDOWS)
    monkeypatch.setenv("CXX", r'"C:\Program Files\mingw\g++.exe" -IC:\include')
    assert build.compilers(WINDOWS) == [[r"C:\Program Files\mingw\g++.exe", r"-IC:\include"]]
    (tmp_path / "compiler.py").write_text(RECORDER)
    monkeypatch.setenv("CXX", f'"{sys.executable}" "{tmp_path / "compiler.py"}"')
    assert "-static" in command_that_built(tmp_path)


def test_ziglang_stands_in_for_a_missing_compiler(ziglang, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert command_that_built(tmp_path)[:3] == ["c++", "-target", build.this_platform().zig_target]


@pytest.mark.parametrize("python_says", ["macosx-14.6-arm64", "macosx-10.9-universal2"])
def test_pip_accepts_the_tag_of_a_wheel_built_on_a_mac(python_says, monkeypatch):
    monkeypatch.setattr(build.sys, "platform", "darwin")
    monkeypatch.setattr(build.platform, "machine", lambda: "arm64")
    monkeypatch.setattr(build.sysconfig, "get_platform", lambda: python_says)
    assert build.local_tag() in set(tags.mac_platforms((14, 6), "arm64"))
    assert build.local_tag().endswith("arm64")


@pytest.mark.parametrize(("fails_on", "wheels"), [("nothing", ["py3-none-win_amd64.whl"]), ("-mavx512f", [])])
def test_a_wheel_for_another_platform_is_whole_or_is_not_made(fails_on, wheels, ziglang, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"QJAX_WHEEL_PLATFORM": "win_amd64", "FAILS_ON": fails_on},
        capture_output=True,
        text=True,
    )
    assert [wheel.name.split("-", 2)[2] for wheel in tmp_path.glob("dist/*.whl")] == wheels, done.stderr
    assert (done.returncode == 0) == bool(wheels) == ("no such instruction" not in done.stderr)


def test_the_advice_builds_the_kernel_in_place():
    assert str(build.HERE / "build.py") in build.how_to_build() and "pip install ziglang" in build.how_to_build()
