"""Random access to one member, decoding only the blocks that are touched."""

import bisect
import io
import operator
import os
import threading
from collections.abc import Iterator
from typing import Any

from bwtar.archive.read.block_cache import BlockCache
from bwtar.archive.read.contents import LostError
from bwtar.errors import CorruptError
from bwtar.format.entry import Entry
from bwtar.report import printable

_start = operator.attrgetter("start")


class MemberFile(io.RawIOBase):
    """Once it has been read through from one block into the next, it reads ahead."""

    def __init__(self, entry: Entry, blocks: BlockCache) -> None:
        self.name = os.fsdecode(entry.path)
        self._entry = entry
        self._blocks = blocks
        self._position = 0
        self._order = list(dict.fromkeys(extent.block for extent in entry.extents))
        self._ranks = {block: rank for rank, block in enumerate(self._order)}
        self._reached = -1  # the rank of the furthest block that was read
        self._run = range(0)  # the positions that were last read with no gap
        self._rebuilt = None
        if entry.form:
            from bwtar.archive.read.rebuild import Rebuilt

            self._rebuilt = Rebuilt(self._read_stored, entry)
            self._rebuilding = threading.Lock()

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
        data = self.read_at(self._position, self._entry.size)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        if self._rebuilt:
            data: bytes | memoryview = self.read_at(self._position, len(view))
        else:
            data = next(self._stretches(self._position, len(view)), b"")
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def read_at(self, position: int, size: int) -> bytes:
        """Fewer than `size` bytes only at the end. Several threads may call it at once."""
        if not self._rebuilt:
            return self._read_stored(position, size)
        try:
            with self._rebuilding:
                return self._rebuilt.read_at(position, size)
        except CorruptError as error:
            raise error if isinstance(error, LostError) else self._lost(error) from None

    def _lost(self, cause: CorruptError) -> LostError:
        return LostError(f"{printable(self._entry.path)}: lost: {cause}")

    def _read_stored(self, position: int, size: int) -> bytes:
        joined = io.BytesIO()  # a list of views would keep all their blocks in memory
        joined.writelines(self._stretches(position, size))
        return joined.getvalue()

    def _stretches(self, position: int, size: int) -> Iterator[bytes | memoryview]:
        """The bytes, from one extent or one hole at a time."""
        extents, end = self._entry.extents, min(position + size, self._entry.stored_size)
        is_whole = not position and end == self._entry.stored_size
        while position < end:
            following = bisect.bisect_right(extents, position, key=_start)
            block, offset, start, length = extents[following - 1] if following else (0, 0, 0, 0)
            if position < start + length:
                stop = min(end, start + length)
                self._note(block, range(position, stop), is_whole)
                place = offset + position - start
                try:
                    yield self._blocks.read(block, place, stop - position, opens=not position)
                except CorruptError as error:
                    raise self._lost(error) from None
            else:
                stop = min(end, extents[following].start) if following < len(extents) else end
                yield bytes(stop - position)
            position = stop

    def _note(self, block: int, positions: range, is_whole: bool) -> None:
        run = self._run if self._run.stop == positions.start else range(positions.start, 0)
        self._run = range(run.start, positions.stop)
        rank = self._ranks[block]
        if rank > self._reached and len(self._order) > 1:
            self._reached = rank
            if is_whole or 2 * len(run) >= self._blocks.reader.blocks[block].raw_size:
                jobs = self._blocks.reader.workers.jobs
                self._blocks.read_ahead(self._order[rank + 1 : rank + jobs])
