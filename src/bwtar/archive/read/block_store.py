"""Holds decoded blocks that will be wanted again, so that they need not be decoded again.

The most recently used stay in memory, up to an eighth of the budget and at most 128 MiB, or one
block if that is more. The others wait in scratch files. Those only grow, so a new one is begun now
and then, and each is closed, which frees its space, when its last block is dropped.
"""

import collections
from collections.abc import Callable
from typing import TYPE_CHECKING

from bwtar.archive.frames.reader import FrameReader

if TYPE_CHECKING:
    from bwtar.storage.scratch import Scratch

_MOST_MEMORY = 128 << 20
_SMALLEST_FILE = 256 << 20


def memory_for_blocks(frames: FrameReader) -> int:
    return min(_MOST_MEMORY, frames.workers.memory // 8)


class BlockStore:
    """Not for several threads at once. A block that finds no room on disk is forgotten.

    `is_wanted(number)` is asked before a block goes to disk.
    """

    def __init__(
        self, frames: FrameReader, is_wanted: Callable[[int], bool] = lambda number: True
    ) -> None:
        self.failure: OSError | None = None  # why a block was last forgotten
        self.disk_size = 0
        self._frames = frames
        self._is_wanted = is_wanted
        self._room = memory_for_blocks(frames)
        self._in_memory: dict[int, memoryview] = {}  # least recently used first, as is the next
        self._on_disk: dict[int, tuple[Scratch, int, int]] = {}  # file, offset and size
        self._counts: collections.Counter[Scratch] = collections.Counter()
        self._newest: Scratch | None = None
        self._newest_size = 0

    def __contains__(self, number: int) -> bool:
        return number in self._in_memory or number in self._on_disk

    def put(self, number: int, data: memoryview) -> None:
        self.drop(number)
        self._room -= len(data)
        while self._room < 0 and self._in_memory:
            oldest = next(iter(self._in_memory))
            evicted = self._in_memory.pop(oldest)
            self._room += len(evicted)
            if self._is_wanted(oldest):
                self._spill(oldest, evicted)
        self._in_memory[number] = data

    def read(self, number: int, offset: int, length: int) -> memoryview | None:
        """Part of a block, or None if it is not here."""
        if number in self._in_memory:
            data = self._in_memory[number] = self._in_memory.pop(number)
            return data[offset : offset + length]
        if number not in self._on_disk:
            return None
        file, start, _ = self._on_disk[number] = self._on_disk.pop(number)
        try:
            return memoryview(file.read_at(start + offset, length))
        except OSError as error:
            self.failure = error
            self.drop(number)
            return None

    def drop(self, number: int) -> None:
        if number in self._in_memory:
            self._room += len(self._in_memory.pop(number))
        elif number in self._on_disk:
            file, _, size = self._on_disk.pop(number)
            self.disk_size -= size
            self._release(file)

    def trim(self, disk_size: int) -> None:
        """Forget blocks on disk until they take no more than this."""
        while self.disk_size > disk_size:
            self.drop(next(iter(self._on_disk)))

    def close(self) -> None:
        for number in [*self._in_memory, *self._on_disk]:
            self.drop(number)

    def _spill(self, number: int, data: memoryview) -> None:
        try:
            if not self._newest or self._newest_size > max(_SMALLEST_FILE, self.disk_size // 8):
                self._newest, self._newest_size = self._frames.scratch(), 0
        except OSError as error:
            self.failure = error
            return
        file = self._newest
        self._counts[file] += 1
        try:
            self._on_disk[number] = file, file.append(data), len(data)
        except OSError as error:
            self.failure, self._newest = error, None
            self._release(file)
        else:
            self._newest_size += len(data)
            self.disk_size += len(data)

    def _release(self, file: "Scratch") -> None:
        self._counts[file] -= 1
        if not self._counts[file]:
            del self._counts[file]
            file.close()
            if file is self._newest:
                self._newest = None
