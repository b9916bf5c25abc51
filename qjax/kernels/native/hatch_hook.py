"""Adds the native kernel to a wheel. With no working compiler the wheel is still built, without it.

With a platform's tag in QJAX_WHEEL_PLATFORM, the wheel is built for that platform, or not at all.
"""

import os
import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = "qjax/kernels/native"


class NativeKernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        builder = runpy.run_path(str(Path(self.root, PACKAGE, "build.py")))
        self.scratch = Path(tempfile.mkdtemp())
        if tag := os.environ.get("QJAX_WHEEL_PLATFORM"):
            if tag not in builder["PLATFORMS"]:
                raise ValueError(f"QJAX_WHEEL_PLATFORM is {tag!r}. Choose from: {', '.join(builder['PLATFORMS'])}.")
            libraries = builder["build_for"](builder["PLATFORMS"][tag], self.scratch)
        else:
            tag = builder["local_tag"]()
            try:
                libraries = builder["build_missing"]() if version == "editable" else builder["build"](self.scratch)
            except OSError as error:
                self.app.display_warning(
                    f"qjax will use its slower portable kernel, as the native one did not build: {error}"
                )
                return
        if version != "editable":
            build_data["force_include"].update({str(library): f"{PACKAGE}/{library.name}" for library in libraries})
        # The libraries are loaded with ctypes, so they suit any Python on this platform.
        build_data["tag"] = f"py3-none-{tag}"
        build_data["pure_python"] = False

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch)
