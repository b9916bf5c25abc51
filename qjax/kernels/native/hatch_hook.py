"""Adds the native kernel to a wheel. With no working compiler the wheel is still built, without it."""

import runpy
import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "qjax/kernels/native"


class NativeKernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources = Path(self.root, PACKAGE)
        self.scratch = Path(tempfile.mkdtemp())
        try:
            builder = runpy.run_path(str(sources / "build.py"))
            libraries = builder["build_missing"]() if version == "editable" else builder["build"](self.scratch)
        except OSError as error:
            self.app.display_warning(
                f"qjax will use its slower portable kernel, as the native one did not build: {error}"
            )
            return
        if version != "editable":
            build_data["force_include"].update({str(library): f"{PACKAGE}/{library.name}" for library in libraries})
        # The libraries are loaded with ctypes, so they suit any Python on this platform.
        build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["pure_python"] = False

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch)
