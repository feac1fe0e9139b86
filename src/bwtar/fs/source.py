"""What the writer takes in: entries, each with a way to read its content."""

from collections.abc import Hashable, Iterable, Iterator
from typing import IO

from bwtar.format.entry import Entry
from bwtar.fs.streams import read_fully

Region = tuple[int, int]  # the start and length of a run of data; holes lie between regions
UNKNOWN_LENGTH = 1 << 62


class Reading:
    """One pass over a content. Its methods raise `OSError` if the content cannot be read."""

    def __init__(self, size: int, regions: Iterable[Region] | None = None) -> None:
        self.size = size  # final once `read_into` has found the end
        self.regions: Iterator[Region] = iter([(0, size)] if regions is None else regions)
        self._position = self._end = 0

    def read_at(self, view: memoryview, position: int) -> int:
        """Read some of the bytes at `position` and return how many: 0 only at the end."""
        raise NotImplementedError

    def has_more(self) -> bool:
        while self._position == self._end:
            region = next(self.regions, None)
            if region is None:
                return False
            self._position, self._end = region[0], region[0] + region[1]
        return True

    def read_into(self, view: memoryview) -> Region:
        """Read on, past any hole. Returns where the bytes belong, with length 0 at the end."""
        if not self.has_more():
            return self.size, 0
        start = self._position
        length = self.read_at(view[: self._end - start], start)
        self._position += length
        if not length:  # it is shorter than it was said to be
            self.size, self._end, self.regions = start, start, iter(())
        return start, length

    def has_changed(self) -> bool:
        """Whether the content may differ from what it was when its entry was made."""
        return False

    def close(self) -> None:
        pass


class Source:
    """An entry to archive. Subclasses give files their content.

    Sources with the same `inode`, other than None, are hard links to one file.
    """

    __slots__ = ("entry", "inode")
    repeatable = True  # whether it can be read more than once

    def __init__(self, entry: Entry, inode: Hashable = None) -> None:
        self.entry = entry
        self.inode = inode

    @property
    def data_size(self) -> int:
        """About how many bytes are not in holes."""
        return self.entry.size

    def open(self) -> Reading:
        return Reading(0)


class MemorySource(Source):
    """Content held in memory: the regions' bytes laid end to end."""

    __slots__ = ("_data", "_regions")

    def __init__(
        self, entry: Entry, data: bytes, regions: list[Region] | None = None, inode: Hashable = None
    ) -> None:
        super().__init__(entry, inode)
        self._data = data
        self._regions = regions

    @property
    def data_size(self) -> int:
        return len(self._data)

    def open(self) -> Reading:
        return _MemoryReading(self.entry.size, self._regions, memoryview(self._data))


class _MemoryReading(Reading):
    def __init__(self, size: int, regions: list[Region] | None, data: memoryview) -> None:
        super().__init__(size, regions)
        self._data = data
        self._sparse = regions is not None
        self._taken = 0

    def read_at(self, view: memoryview, position: int) -> int:
        start = self._taken if self._sparse else position
        part = self._data[start : start + len(view)]
        view[: len(part)] = part
        self._taken += len(part)
        return len(part)


class StreamSource(Source):
    """Content of unknown length, read once."""

    __slots__ = ("_stream",)
    repeatable = False

    def __init__(self, entry: Entry, stream: IO[bytes]) -> None:
        super().__init__(entry)
        self._stream = stream

    def open(self) -> Reading:
        return _StreamReading(self._stream)


class _StreamReading(Reading):
    def __init__(self, stream: IO[bytes]) -> None:
        super().__init__(UNKNOWN_LENGTH)
        self._stream = stream

    def read_at(self, view: memoryview, position: int) -> int:
        data = read_fully(self._stream, min(len(view), 1 << 20))
        view[: len(data)] = data
        return len(data)
