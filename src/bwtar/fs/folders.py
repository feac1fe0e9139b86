"""Opens folders beneath a root without ever following a symlink."""

import contextlib
import errno
import os
import stat

from bwtar.errors import FileError
from bwtar.fs.paths import FOLDER_FLAGS
from bwtar.report import printable

_KEPT_OPEN = 32


class Folders:
    """Hands out descriptors by relative path. Each stays valid until the next call."""

    def __init__(self, root: bytes) -> None:
        self._root = os.open(root, FOLDER_FLAGS)
        self._open: dict[bytes, int] = {}  # least recently used first

    def open(self, path: bytes) -> int:
        """The folder at `path`, which is made if it is missing."""
        missing = []
        while path and path not in self._open:
            path, _, name = path.rpartition(b"/")
            missing.append(name)
        descriptor = self._root
        if path:
            descriptor = self._open[path] = self._open.pop(path)
        for name in reversed(missing):
            path = path + b"/" + name if path else name
            descriptor = self._open[path] = _enter(descriptor, name, path)
            if len(self._open) > _KEPT_OPEN:
                os.close(self._open.pop(next(iter(self._open))))
        return descriptor

    def forget(self, path: bytes) -> None:
        """Call after removing the empty folder at `path`."""
        if path in self._open:
            os.close(self._open.pop(path))

    def close(self) -> None:
        for descriptor in (self._root, *self._open.values()):
            os.close(descriptor)
        self._open.clear()


def _enter(parent: int, name: bytes, path: bytes) -> int:
    flags = FOLDER_FLAGS | os.O_NOFOLLOW
    try:
        return os.open(name, flags, dir_fd=parent)
    except FileNotFoundError:
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, dir_fd=parent)
        return os.open(name, flags, dir_fd=parent)
    except OSError as error:
        blocked = error.errno in (errno.ENOTDIR, errno.ELOOP)
        if blocked and stat.S_ISLNK(os.lstat(name, dir_fd=parent).st_mode):
            raise FileError(f"'{printable(path)}' is a symlink, which is never followed") from None
        raise
