"""Finding and building the native libraries."""

import shutil
import sys

import pytest

from qjax import kernels
from qjax.errors import InputError
from qjax.kernels import choice, native
from qjax.kernels.native import build

pytestmark = pytest.mark.skipif("baseline" not in native.runnable_variants(), reason="the native kernel was not built")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the libraries are looked for."""
    caches = native._load, native.runnable_variants, choice._say_why_portable
    monkeypatch.setenv("QJAX_NATIVE_FOLDER", str(tmp_path))
    monkeypatch.delenv("QJAX_KERNEL", raising=False)
    for cache in caches:
        cache.cache_clear()
    yield tmp_path
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize("renamed", [False, True])
def test_a_library_from_other_source_is_not_used(folder, monkeypatch, renamed):
    old = build.HERE / build.library_name("baseline")
    sources = shutil.copytree(build.HERE, folder / "sources", ignore=shutil.ignore_patterns("*.so"))
    with (sources / "sparse.h").open("a") as file:
        file.write("// a later commit\n")
    monkeypatch.setattr(build, "HERE", sources)
    shutil.copy(old, folder / (build.library_name("baseline") if renamed else old.name))
    with pytest.warns(UserWarning, match="built from other source.*build.py"):
        assert kernels.selected_kernel() == "portable"


def test_a_library_that_does_not_load_gives_the_reason(folder, monkeypatch):
    (folder / build.library_name("baseline")).write_bytes(bytes(4096))
    monkeypatch.setenv("QJAX_KERNEL", "native")
    with pytest.raises(InputError, match=r"did not load \(.*kernel_baseline"):
        kernels.selected_kernel()


def test_one_variant_that_fails_to_build_leaves_the_others(tmp_path, monkeypatch, capsys):
    compiler = tmp_path / "compiler.py"
    compiler.write_text(
        "import sys\nif 'baseline' in sys.argv[-1]: sys.exit('no such header')\nopen(sys.argv[-1], 'w')"
    )
    monkeypatch.setenv("CXX", f"{sys.executable} {compiler}")
    monkeypatch.setattr(build, "VARIANTS", {"baseline": [], "avx2": []})
    assert build.build(tmp_path, ["baseline", "avx2"]) == [tmp_path / build.library_name("avx2")]
    assert "no such header" in capsys.readouterr().err
    with pytest.raises(OSError, match="no such header"):
        build.build(tmp_path, ["baseline"])
