"""Finds an archive's entries by its index."""

import bisect
import functools
import operator
from collections.abc import Iterable, Iterator

from bwtar.archive.frames.last_commit import UNFINISHED_HINT, UNFINISHED_MESSAGE, Tail
from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.read.selection import Selection
from bwtar.errors import CorruptError
from bwtar.format import index, sheets
from bwtar.format.entry import Entry
from bwtar.format.frames import PAGE, ROOT, SALVAGE_HINT
from bwtar.report import Report

_CACHED_PAGES = 8


class IndexReader:
    """Safe to use from several threads. It reads only the frames that it is asked for."""

    def __init__(self, frames: FrameReader, at: str | None = None) -> None:
        self.frames = frames
        self.storage = frames.storage
        self.workers = frames.workers
        trailer, _, self.tail = frames.last_commit()
        self.end = trailer.offset + index.TRAILER_SIZE
        payload = self._sheet(ROOT, trailer.root_offset, trailer.root_size)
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

    def _sheet(self, frame_type: int, offset: int, size: int) -> bytes:
        try:
            payload = self.frames.read(frame_type, offset, size)
        except CorruptError as error:
            error.hint = SALVAGE_HINT
            raise
        self.workers.admit(sheets.expanded_size(payload, "the index"))
        return payload

    def _read_page(self, number: int) -> list[Entry]:
        _, offset, size, _ = self.root.pages[number]
        payload = self._sheet(PAGE, offset, size)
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


def _exactly(path: bytes) -> tuple[bytes, bytes]:
    return path, path + b"\0"


def _inside(folder: bytes) -> tuple[bytes, bytes]:
    return folder + b"/", folder + b"0"  # "0" is the byte after "/"
