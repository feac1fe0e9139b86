"""Random access to one member, decoding only the blocks that are touched."""

import bisect
import io
import operator
import os
import threading
from typing import Any

from bwtar.archive.read.reader import Reader
from bwtar.errors import CorruptError, UsageError
from bwtar.format.entry import Entry
from bwtar.report import printable

_CACHE_SIZE = 128 << 20


class BlockCache:
    """The most recently used blocks. Threads that want the same block decode it once."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._capacity = min(_CACHE_SIZE, reader.workers.memory // 8)
        self._blocks: dict[int, memoryview] = {}  # least recently used first
        self._size, self._closed = 0, False
        self._decoding: dict[int, threading.Lock] = {}
        self._lock = threading.Lock()
        self._slots = threading.Semaphore(reader.workers.jobs)

    def get(self, number: int) -> memoryview:
        with self._lock:
            if self._closed:
                raise UsageError("the archive is closed")
            decoding = self._decoding.setdefault(number, threading.Lock())
        with decoding:
            with self._lock:
                if number in self._blocks:
                    self._blocks[number] = self._blocks.pop(number)
                    return self._blocks[number]
            with self._slots:
                [data] = self._reader.decoded_blocks([number])
            if isinstance(data, CorruptError):
                raise data
            with self._lock:
                while self._blocks and self._size > self._capacity:
                    self._size -= len(self._blocks.pop(next(iter(self._blocks))))
                self._blocks[number] = data
                self._size += len(data)
            return data

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._blocks.clear()


class MemberFile(io.RawIOBase):
    def __init__(self, entry: Entry, blocks: BlockCache) -> None:
        self.name = os.fsdecode(entry.path)
        self._entry = entry
        self._blocks = blocks
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._entry.size}
        if whence not in origins or origins[whence] + offset < 0:
            raise ValueError(f"cannot seek to {offset} from origin {whence}")
        self._position = origins[whence] + offset
        return self._position

    def readall(self) -> bytes:
        parts = []
        while self._position < self._entry.size:
            parts.append(self._next(self._entry.size))
        return b"".join(parts)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        if self._position >= self._entry.size:
            return 0
        data = self._next(len(view))
        view[: len(data)] = data
        return len(data)

    def _next(self, most: int) -> bytes | memoryview:
        """Up to `most` bytes, from one extent or one hole."""
        extents, position = self._entry.extents, self._position
        following = bisect.bisect_right(extents, position, key=operator.attrgetter("start"))
        block, offset, start, length = extents[following - 1] if following else (0, 0, 0, 0)
        data: bytes | memoryview
        if position < start + length:
            try:
                data = self._blocks.get(block)[offset + position - start : offset + length][:most]
            except CorruptError as error:
                raise CorruptError(f"{printable(self._entry.path)}: lost: {error}") from None
        else:
            hole_end = extents[following].start if following < len(extents) else self._entry.size
            data = bytes(min(most, hole_end - position))
        self._position += len(data)
        return data
