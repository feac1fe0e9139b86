"""Reads an archive by its index."""

import bisect
import functools
import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import Any

from bwtar.archive.frames.last_commit import UNFINISHED_HINT, UNFINISHED_MESSAGE, Tail, find_commit
from bwtar.archive.frames.scan import Damage, Scanner
from bwtar.archive.read.contents import Content, LostError, Piece, gather
from bwtar.archive.read.selection import Selection
from bwtar.errors import CorruptError, FileError
from bwtar.format import frames, index, sheets
from bwtar.format.blocks import BlockInfo
from bwtar.format.entry import Entry
from bwtar.format.frames import SALVAGE_HINT
from bwtar.parallel.workers import Job, Workers
from bwtar.report import Report
from bwtar.storage.local import Storage

_CACHED_PAGES = 8


class Reader:
    """Safe to use from several threads. It reads only the frames that it is asked for."""

    def __init__(self, storage: Storage, workers: Workers) -> None:
        self.storage = storage
        self.workers = workers
        trailer, self.frame_count, self.tail = find_commit(storage)
        self.end = trailer.offset + index.TRAILER_SIZE
        payload = self._sheet(frames.ROOT, trailer.root_offset, trailer.root_size)
        self.root = index.parse_root(payload, trailer.root_offset)
        self.blocks = self.root.blocks
        self._firsts = [page.first for page in self.root.pages]
        self._page = functools.lru_cache(_CACHED_PAGES)(self._read_page)

    def report_tail(self, report: Report) -> None:
        if self.tail is Tail.UNFINISHED:
            report.warn(
                f"{self.storage.name}: {UNFINISHED_MESSAGE}, which is ignored", UNFINISHED_HINT
            )
        elif self.tail is Tail.FOREIGN:
            extra = self.storage.size - self.end
            report.fail(CorruptError(f"{self.storage.name}: {extra:,} foreign bytes follow it"))

    def _frame(self, frame_type: int, offset: int, size: int) -> bytes:
        self.workers.admit(size)
        return frames.parse_frame(self.storage.read_at(offset, size), frame_type, offset)

    def _sheet(self, frame_type: int, offset: int, size: int) -> bytes:
        try:
            payload = self._frame(frame_type, offset, size)
        except CorruptError as error:
            error.hint = SALVAGE_HINT
            raise
        self.workers.admit(sheets.expanded_size(payload, "the index"))
        return payload

    def _read_page(self, number: int) -> list[Entry]:
        _, offset, size, _ = self.root.pages[number]
        payload = self._sheet(frames.PAGE, offset, size)
        entries = index.parse_page(payload, f"the index page at byte {offset:,}")
        index.check_page(entries, self.root, number)
        return entries

    def _pages_between(self, low: bytes, high: bytes) -> range:
        """Those that may hold a path from `low` up to, but not including, `high`."""
        start = max(bisect.bisect_right(self._firsts, low) - 1, 0)
        return range(start, bisect.bisect_left(self._firsts, high))

    def between(self, low: bytes, high: bytes) -> Iterator[Entry]:
        path = operator.attrgetter("path")
        for number in self._pages_between(low, high):
            page = self._page(number)
            start, stop = (bisect.bisect_left(page, bound, key=path) for bound in (low, high))
            yield from page[start:stop]

    def find(self, path: bytes) -> Entry | None:
        return next(self.between(*_exactly(path)), None)

    def inside(self, folder: bytes) -> Iterator[Entry]:
        """Everything below a folder, at any depth."""
        return self.between(*_inside(folder))

    def entries(
        self, selection: Selection | None = None, report: Report | None = None
    ) -> Iterator[Entry]:
        """In path order. With a `report`, a damaged page is reported and passed over."""
        numbers: Iterable[int] = range(len(self._firsts))
        if selection:
            selection.resolve(lambda name: bool(self.find(name) or next(self.inside(name), None)))
        if selection and not selection.needs_every_page:
            ranges = [bounds(name) for name in selection.names for bounds in (_exactly, _inside)]
            ranges += map(_exactly, selection.alone)
            numbers = sorted({page for each in ranges for page in self._pages_between(*each)})
        for number in numbers:
            try:
                page = self._page(number)
            except CorruptError as error:
                if report is None:
                    raise
                report.fail(error)
                continue
            if selection and not selection.takes_all:
                page = [entry for entry in page if selection.match(entry.path)]
            yield from page

    def packed_block(self, info: BlockInfo) -> bytes:
        return self._frame(frames.BLOCK, info.offset, info.frame_size)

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
        start = frames.HEADER_SIZE
        for offset, size in [*skipped, (self.end, 0)]:
            scanner = Scanner(self.storage.stream(start, offset), start)
            for event in scanner.frames(None, self.workers.admit, excerpt=True):
                if isinstance(event, Damage):
                    hint = "no member that was extracted is affected, but copy the archive anew"
                    report.fail(CorruptError(f"{self.storage.name}: {event.reason}", hint))
            start = offset + size


def _exactly(path: bytes) -> tuple[bytes, bytes]:
    return path, path + b"\0"


def _inside(folder: bytes) -> tuple[bytes, bytes]:
    return folder + b"/", folder + b"0"  # "0" is the byte after "/"


def _content_key(entry: Entry) -> Any:
    """Equal for entries that share data or are hard links."""
    return entry.kind, entry.size, entry.extents or entry.link or entry.path
