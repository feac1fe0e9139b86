"""Finds bwtar's own modules with one look each.

A short command imports over a hundred of them from twenty folders. Python's general search, which
lists each folder and tries every kind of module, would add a tenth to its time.
"""

import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        """None leaves the module to Python, as in a zip file or an install without sources."""
        if not path or not name.startswith("bwtar."):
            return None
        stem = f"{path[0]}/{name.rpartition('.')[2]}"
        for file, folders in ((f"{stem}.py", None), (f"{stem}/__init__.py", [stem])):
            if os.access(file, os.R_OK):
                spec = ModuleSpec(name, SourceFileLoader(name, file), origin=file)
                spec.submodule_search_locations, spec.has_location = folders, True
                return spec
        return None


def install() -> None:
    sys.meta_path.insert(0, _Finder())
