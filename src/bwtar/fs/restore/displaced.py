"""Keeps the files that members from a pipe replace, as any member may turn out to be deleted."""

import contextlib
import errno
import os
from collections.abc import Callable

from bwtar.fs.restore.folders import Folders


class Displaced:
    """Each waits in its own folder under a temporary name, unless the disk fills."""

    def __init__(self, folders: Folders, new_name: Callable[[], bytes]) -> None:
        self._folders = folders
        self._new_name = new_name
        self._names: dict[bytes, bytes | None] = {}  # by place; None once the file is gone

    def keep(self, place: bytes) -> None:
        """Call before replacing what is in the place, if anything is."""
        folder, name = self._folders.locate(place)
        aside = self._new_name()
        try:
            os.link(name, aside, src_dir_fd=folder, dst_dir_fd=folder, follow_symlinks=False)
        except OSError:
            os.rename(name, aside, src_dir_fd=folder, dst_dir_fd=folder)
        self._names[place] = aside

    def mark_gone(self, place: bytes) -> None:
        self._names[place] = None

    def is_gone(self, place: bytes) -> bool:
        return self._names.get(place, b"") is None

    def put_back(self, place: bytes) -> bool:
        """False if nothing was there."""
        aside = self._names.pop(place, None)
        if aside:
            folder, name = self._folders.locate(place, make=False)
            os.rename(aside, name, src_dir_fd=folder, dst_dir_fd=folder)
            with contextlib.suppress(FileNotFoundError):  # a rename onto the same file does nothing
                os.unlink(aside, dir_fd=folder)
        return bool(aside)

    def make_room(self, error: OSError) -> bool:
        """Whether what failed for want of space is now worth another try."""
        return error.errno in (errno.ENOSPC, errno.EDQUOT) and self.release()

    def release(self) -> bool:
        waiting = [(place, aside) for place, aside in self._names.items() if aside]
        for place, aside in waiting:
            self.mark_gone(place)
            with contextlib.suppress(OSError):
                os.unlink(aside, dir_fd=self._folders.locate(place, make=False)[0])
        return bool(waiting)
