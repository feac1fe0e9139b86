"""Reads planned contents into blocks, and notes in each block's table what it holds."""

import contextlib
from collections.abc import Generator, Hashable, Iterable, Iterator
from typing import NamedTuple

from bwtar.archive.write.plan import Item, Run
from bwtar.archive.write.survey import Fingerprint
from bwtar.codecs.settings import Settings
from bwtar.format.entry import Entry, Extent
from bwtar.format.tables import CONTINUED, UNFINISHED, WITHDRAWN, Part
from bwtar.fs.source import Reading
from bwtar.native.buffers import Span, allocate
from bwtar.report import Report, file_error, printable

_TABLE_WEIGHT = 8 << 20  # a table this heavy closes its block early
_MOST_EXTENTS = 1 << 16  # of one file in one block
_WHOLE_SHARE = 8  # files up to this fraction of a block are never split


class Load(NamedTuple):
    """A table and its block. There is no block if the table has no extents."""

    parts: list[Part]
    data: Span | None
    settings: Settings
    progress: int  # the input bytes that it stands for, twins included


class Packer:
    """`links` is the highest hard-link number in use."""

    def __init__(self, block_size: int, links: int, report: Report) -> None:
        self.links = links
        self._limit = block_size
        self._report = report
        self._settings = Settings()
        self._parts: list[Part] = []
        self._buffer: Span | None = None
        self._used = self._weight = self._progress = 0
        self._bytes_left = self._blocks_left = 0
        self._target = block_size

    def loads(self, bare: list[Item], runs: Iterable[Run]) -> Iterator[Load]:
        """Consumes the items as it goes, so that a million of them do not stay in memory twice."""
        bare.reverse()
        while bare:
            self._add(Part(self._names(bare.pop())))
            if self._weight > _TABLE_WEIGHT:
                yield self._close()
        for self._settings, queue, self._bytes_left, self._blocks_left in runs:
            self._aim()
            queue.reverse()
            while queue:
                item = queue.pop()
                whole = item.size <= self._limit // _WHOLE_SHARE and item.sources[0].repeatable
                overflows = whole and self._used + item.size > self._limit
                if self._used >= self._target or overflows or self._weight > _TABLE_WEIGHT:
                    yield self._close()
                queue += reversed((yield from self._pack(item, whole)))
            if self._used:
                yield self._close()
        if self._parts:
            yield self._close()

    def _aim(self) -> None:
        """Share what is left of the run evenly between its remaining blocks."""
        self._blocks_left = max(self._blocks_left, -(-self._bytes_left // self._limit))
        last = self._blocks_left <= 1 or self._bytes_left <= 0
        self._target = self._limit if last else -(-self._bytes_left // self._blocks_left)

    def _close(self) -> Load:
        data = self._buffer[: self._used] if self._buffer and self._used else None
        load = Load(self._parts, data, self._settings, self._progress)
        self._bytes_left -= self._used
        self._blocks_left -= bool(self._used)
        self._parts, self._buffer = [], None
        self._used = self._weight = self._progress = 0
        self._aim()
        return load

    def _add(self, part: Part) -> None:
        self._parts.append(part)
        self._weight += sum(entry.weight for entry in part.entries) + 16 * len(part.extents)
        self._progress += len(part.entries) * sum(extent.length for extent in part.extents)

    def _names(self, item: Item) -> list[Entry]:
        """The item's entries, with a new number for each set of hard links among them."""
        if len(item.sources) == 1:
            return [item.sources[0].entry]
        numbers: dict[Hashable, int] = {}
        seen: set[Hashable] = set()
        for source in item.sources:
            if source.inode is not None and source.inode in seen and source.inode not in numbers:
                numbers[source.inode] = self.links = self.links + 1
            seen.add(source.inode)
        return [each.entry._replace(link=numbers.get(each.inode, 0)) for each in item.sources]

    def _pack(self, item: Item, whole: bool) -> Generator[Load, None, list[Item]]:
        """Returns the items to pack again because the file that they relied on let them down."""
        first, others = item.sources[0], item.sources[1:]
        content = _Content(self._names(item), self._used, item.fingerprint is not None)
        try:
            with contextlib.closing(first.open()) as reading:
                yield from self._read(reading, content, whole)
                changed = reading.has_changed()
        except OSError as error:
            self._withdraw(content)
            self._report.fail(file_error("read", first.entry.path, error))
            return [Item(others, item.fingerprint)] if others else []
        if content.fingerprint and content.fingerprint.finish(reading.size) != item.fingerprint:
            changed = True
        if changed and others:
            self._withdraw(content)
            return [Item((source,)) for source in item.sources]
        if changed:
            self._report.warn(f"{printable(first.entry.path)}: changed while it was being read")
        self._add(content.part(reading.size))
        return []

    def _read(self, reading: Reading, content: "_Content", whole: bool) -> Iterator[Load]:
        while reading.has_more():
            end = self._limit if whole else self._target
            if self._used >= end or len(content.extents) == _MOST_EXTENTS:
                self._add(content.part(content.position, UNFINISHED))
                content.state, content.extents, content.offset = CONTINUED, [], 0
                yield self._close()
                continue
            self._buffer = self._buffer or allocate(self._limit)
            room = self._buffer.view[self._used : end]
            start, length = reading.read_into(room)
            if length:
                content.extend(self._used, start, room[:length])
                self._used += length

    def _withdraw(self, content: "_Content") -> None:
        self._used, content.extents = content.offset, []
        if content.state:  # earlier tables have announced it
            self._add(content.part(content.position, WITHDRAWN))


class _Content:
    """The content being read. `offset` is where it starts in the open block."""

    def __init__(self, entries: list[Entry], offset: int, fingerprinted: bool) -> None:
        self.entries = entries
        self.offset = offset
        self.extents: list[Extent] = []
        self.state = self.position = 0
        self.fingerprint = Fingerprint() if fingerprinted else None

    def extend(self, offset: int, start: int, data: memoryview) -> None:
        if self.fingerprint:
            self.fingerprint.add(start, data)
        extent = Extent(0, offset, start, len(data))
        if self.extents and start == self.position:
            last = self.extents.pop()
            extent = last._replace(length=last.length + len(data))
        self.extents.append(extent)
        self.position = start + len(data)

    def part(self, size: int, state: int = 0) -> Part:
        entries = [
            entry if entry.size == size else entry.placed(size, entry.link, ())
            for entry in self.entries
        ]
        return Part(entries, tuple(self.extents), self.state | state)
