"""Holds contents in one unnamed temporary file, so that they can be read again in any order."""

import bisect
import contextlib
import itertools
import operator
import os
import tempfile
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from bwtar.errors import FileError
from bwtar.format.entry import Entry
from bwtar.fs.source import Reading, Region, Source
from bwtar.fs.streams import Chunk
from bwtar.report import file_error

_BUFFER = 1 << 20


class Spooled(NamedTuple):
    """A content whose regions lie end to end in a file, from `offset` on."""

    descriptor: int
    offset: int
    regions: tuple[Region, ...]


NO_DATA = Spooled(-1, 0, ())


class Spool:
    """In `folder`, or else among the system's temporary files. `flush` comes before any reading."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder or tempfile.gettempdir()
        self._size = 0
        try:
            self._file = tempfile.TemporaryFile(buffering=_BUFFER, dir=self._folder)
        except OSError as error:
            raise self._failure(error) from error

    def store(self, chunks: Iterable[Chunk]) -> Spooled:
        """The chunks come in file order, and what they leave out is a hole."""
        offset = self._size
        regions: list[Region] = []
        for position, data in chunks:
            try:
                self._size += self._file.write(data)
            except OSError as error:
                raise self._failure(error) from error
            start = regions.pop()[0] if regions and sum(regions[-1]) == position else position
            regions.append((start, position + len(data) - start))
        return Spooled(self._file.fileno(), offset, tuple(regions)) if regions else NO_DATA

    def flush(self) -> None:
        try:
            self._file.flush()
        except OSError as error:
            raise self._failure(error) from error

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()

    def _failure(self, cause: OSError) -> FileError:
        hint = "converting needs room for the unpacked data: beside the target, or else in TMPDIR"
        return file_error("write a temporary file", self._folder, cause, hint)


class SpooledSource(Source):
    __slots__ = ("content",)

    def __init__(self, entry: Entry, content: Spooled, inode: Hashable = None) -> None:
        super().__init__(entry, inode)
        self.content = content

    @property
    def data_size(self) -> int:
        return sum(length for _, length in self.content.regions)

    def open(self) -> Reading:
        return _SpooledReading(self.entry.size, self.content)


class _SpooledReading(Reading):
    """As in a file on disk, a hole reads as zeros."""

    def __init__(self, size: int, content: Spooled) -> None:
        super().__init__(size, content.regions)
        self._content = content
        lengths = (length for _, length in content.regions)
        self._offsets = list(itertools.accumulate(lengths, initial=content.offset))

    def read_at(self, view: memoryview, position: int) -> int:
        descriptor, _, regions = self._content
        following = bisect.bisect_right(regions, position, key=operator.itemgetter(0))
        start, length = regions[following - 1] if following else (0, 0)
        if position < start + length:
            offset = self._offsets[following - 1] + position - start
            return os.preadv(descriptor, [view[: start + length - position]], offset)
        hole_end = regions[following][0] if following < len(regions) else self.size
        count = min(len(view), hole_end - position)
        view[:count] = bytes(count)
        return count
