"""Holds forms in one unnamed temporary file, which is made when the first one comes."""

import contextlib
import errno
import os
import tempfile
from typing import IO

from bwtar.format.entry import Entry
from bwtar.fs.source import Reading, Source


class Spool:
    """It takes half of the free space at most, as the archive may need the same disk."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self.size = self._room = 0  # setting `size` back drops what came after

    def append(self, data: bytes) -> None:
        if not self._file:
            self._file = tempfile.TemporaryFile(buffering=0)
            space = os.fstatvfs(self._file.fileno())
            self._room = space.f_bavail * space.f_frsize // 2 if space.f_blocks else 1 << 62
        if self.size + len(data) > self._room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        rest = memoryview(data)
        while rest:
            count = os.pwrite(self._file.fileno(), rest, self.size)
            self.size, rest = self.size + count, rest[count:]

    def read_at(self, view: memoryview, offset: int) -> int:
        assert self._file
        return os.preadv(self._file.fileno(), [view], offset)

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()


class FormSource(Source):
    """The entry's form, which lies in the spool from `offset` on."""

    __slots__ = ("_offset", "_spool")

    def __init__(self, entry: Entry, spool: Spool, offset: int) -> None:
        super().__init__(entry)
        self._spool, self._offset = spool, offset

    def open(self) -> Reading:
        return _FormReading(self.entry.stored_size, self._spool, self._offset)


class _FormReading(Reading):
    def __init__(self, size: int, spool: Spool, offset: int) -> None:
        super().__init__(size)
        self._spool, self._offset = spool, offset

    def read_at(self, view: memoryview, position: int) -> int:
        return self._spool.read_at(view[: max(self.size - position, 0)], self._offset + position)
