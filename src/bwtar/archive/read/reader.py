"""Reads members' data from the places that the index gives."""

import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import Any

from bwtar.archive.read.contents import Content, LostError, Piece, gather
from bwtar.archive.read.index_reader import IndexReader
from bwtar.errors import CorruptError, FileError
from bwtar.format.blocks import BlockInfo
from bwtar.format.entry import Entry
from bwtar.format.frames import BLOCK, HEADER_SIZE
from bwtar.parallel.workers import Job
from bwtar.report import Report


class Reader(IndexReader):
    """Safe to use from several threads. It reads only the frames that it is asked for."""

    def packed_block(self, info: BlockInfo) -> bytes:
        return self.frames.read(BLOCK, info.offset, info.frame_size)

    def decoded_blocks(self, numbers: Iterable[int]) -> Iterator[memoryview | CorruptError]:
        """Decoded by the workers, in the order given."""
        from bwtar.archive import coding

        def steps() -> Iterator[tuple[CorruptError | None, Job | None]]:
            for number in numbers:
                info = self.blocks[number]
                try:
                    self.workers.fit(coding.decode_memory(info))
                    job = coding.decode_job(self.packed_block(info), info)
                except (CorruptError, FileError) as error:  # a bad sector costs only its block
                    yield CorruptError(str(error)), None
                else:
                    yield None, job

        for damage, result in self.workers.map(steps(), ahead=1):
            data = damage or result
            yield data if isinstance(data, CorruptError) else memoryview(data)

    def contents(self, entries: list[Entry], report: Report) -> Iterator[Content]:
        """The entries' data in the order stored, which empties the list. Folders come first.

        Blocks past the memory budget, or too new, are refused here, before any is decoded.
        """
        from bwtar.archive import coding

        entries.sort(key=operator.attrgetter("link"))
        entries.sort(key=operator.attrgetter("extents"))
        groups = [tuple(group) for _, group in itertools.groupby(entries, _content_key)]
        entries.clear()
        uses = (extent.block for group in groups for extent in group[0].extents)
        numbers = [number for number, _ in itertools.groupby(uses)]
        for number in set(numbers):
            self.workers.fit(coding.decode_memory(self.blocks[number]))
        report.expect(sum(self.blocks[number].raw_size for number in numbers))
        groups.reverse()
        return gather(self._pieces(groups, numbers, report))

    def _pieces(
        self, groups: list[tuple[Entry, ...]], numbers: list[int], report: Report
    ) -> Iterator[Piece]:
        decoded = self.decoded_blocks(numbers)
        current = -1
        data: memoryview | CorruptError = memoryview(b"")
        while groups:
            entries = list(groups.pop())
            extents = entries[0].extents
            if not extents:
                yield Piece(entries, [])
            for place, (block, offset, start, length) in enumerate(extents):
                if block != current:
                    current, data = block, next(decoded)
                    report.advance(self.blocks[block].raw_size)
                first, last = place == 0, place == len(extents) - 1
                if isinstance(data, CorruptError):
                    yield Piece(entries, [], first, last, LostError(str(data)))
                else:
                    yield Piece(entries, [(start, data[offset : offset + length])], first, last)

    def check_other_frames(self, decoded: set[int], report: Report) -> None:
        """Check every frame but the `decoded` blocks, so that no damage goes unmentioned."""
        skipped = sorted(self.blocks[number][:2] for number in decoded)
        start = HEADER_SIZE
        for offset, size in [*skipped, (self.end, 0)]:
            for damage in self.frames.damage_between(start, offset):
                hint = "no member that was extracted is affected, but copy the archive anew"
                report.fail(CorruptError(f"{self.storage.name}: {damage.reason}", hint))
            start = offset + size


def _content_key(entry: Entry) -> Any:
    """Equal for entries that share data or are hard links."""
    return entry.kind, entry.size, entry.extents or entry.link or entry.path
