"""Reaches paths of any length, and tells files apart."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

FOLDER_FLAGS = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY
_LONGEST = 1000  # under every system's PATH_MAX
_Result = TypeVar("_Result")
Identity = tuple[int, int]  # device and inode


def identity(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


def reach(call: Callable[..., _Result], path: bytes, *args: Any, **options: Any) -> _Result:
    """`call(path, ...)` for a function that takes `dir_fd`, however long the path is."""
    if len(path) <= _LONGEST:
        return call(path, *args, **options)
    folder = None
    try:
        while len(path) > _LONGEST and (cut := path.rfind(b"/", 1, _LONGEST)) > 0:
            outer, folder = folder, os.open(path[:cut], FOLDER_FLAGS, dir_fd=folder)
            path = path[cut:].lstrip(b"/") or b"."
            if outer is not None:
                os.close(outer)
        return call(path, *args, dir_fd=folder, **options)
    finally:
        if folder is not None:
            os.close(folder)


def inside(name: bytes, dir_fd: int | None) -> bytes:
    """A path for the attribute calls, which take no `dir_fd`. They exist on Linux only."""
    return name if dir_fd is None else b"/proc/self/fd/%d/%s" % (dir_fd, name)
