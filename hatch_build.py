"""Puts the compiled kernels and the manual page into the wheel.

BWTAR_BUILD_MACHINE names another machine to build for, or is `any` for a wheel without kernels.
BWTAR_BUILD_KERNELS, a pattern such as `filters.*`, ships only some: it is for tests.
"""

import fnmatch
import os
import platform
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sys.path.insert(0, os.path.join(self.root, "src"))
        from bwtar.cli.manual import manual_page
        from bwtar.native.machine import IS_SUPPORTED, MACHINE, SHIPPED_CPUS

        self._scratch = tempfile.TemporaryDirectory()
        page = Path(self._scratch.name, "bwtar.1")
        page.write_text(manual_page(), encoding="utf-8")
        build_data["shared_data"][str(page)] = "share/man/man1/bwtar.1"

        named = os.environ.get("BWTAR_BUILD_MACHINE")
        machine = named or (MACHINE if IS_SUPPORTED else "any")
        if machine not in (*SHIPPED_CPUS, "any"):
            raise ValueError(f"BWTAR_BUILD_MACHINE must be {', '.join(SHIPPED_CPUS)} or any")
        if version == "editable" or machine == "any":
            build_data["dependencies"] += self.metadata.core.optional_dependencies["jit"]
            return
        build_data["force_include"][self._compile(machine)] = "bwtar/native/shipped"
        # The kernels link to nothing: the loader finds the few C functions that they call.
        system = "manylinux_2_17" if named or platform.libc_ver()[0] == "glibc" else "linux"
        build_data |= {"tag": f"py3-none-{system}_{machine}", "pure_python": False}

    def _compile(self, machine: str) -> str:
        from bwtar.native.compiler.process import COMPILER_MEMORY
        from bwtar.native.compiler.shipping import ship
        from bwtar.native.sources import kernel_names
        from bwtar.parallel.workers import Workers

        names = fnmatch.filter(kernel_names(), os.environ.get("BWTAR_BUILD_KERNELS", "*"))
        folder = os.path.join(self._scratch.name, "shipped")
        os.mkdir(folder)
        ship(names, machine, folder, Workers().fit(COMPILER_MEMORY))
        return folder

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
