"""Finds an archive's entries by its index."""

import itertools
from collections.abc import Iterator

from bwtar.archive.frames.last_commit import UNFINISHED_HINT, UNFINISHED_MESSAGE, Tail
from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.index.layers import Index, below, exactly, read_layers
from bwtar.archive.read.selection import Selection
from bwtar.errors import CorruptError
from bwtar.format import index
from bwtar.format.entry import Entry
from bwtar.format.rows import Rows
from bwtar.report import Report


class IndexReader(Index):
    """The last state, or the one that `at` names. `end` is always that of the last commit."""

    def __init__(self, frames: FrameReader, at: str | None = None) -> None:
        self.frames = frames
        self.storage = frames.storage
        self.workers = frames.workers
        commit = frames.last_commit()
        self.tail = commit.tail
        self.end = commit.trailer.offset + index.TRAILER_SIZE
        top = commit.trailer[:2]
        if at is not None:
            from bwtar.archive.index.states import find_state

            top = find_state(frames, at)[-2:]
        super().__init__(read_layers(frames, top))
        self.root = self.layers[-1].root

    def report_tail(self, report: Report) -> None:
        if self.tail is Tail.UNFINISHED:
            report.warn(
                f"{self.storage.name}: {UNFINISHED_MESSAGE}, which is ignored", UNFINISHED_HINT
            )
        elif self.tail is Tail.FOREIGN:
            extra = self.storage.size - self.end
            report.fail(CorruptError(f"{self.storage.name}: {extra:,} foreign bytes follow it"))

    def pages(
        self, selection: Selection | None = None, report: Report | None = None
    ) -> Iterator[Rows]:
        """The chosen members in path order, some at a time. The caller must not change them.

        With a `report`, a damaged page is reported and passed over.
        """
        reported: set[str] = set()

        def pass_over(error: CorruptError) -> None:
            if report and str(error) not in reported:
                reported.add(str(error))
                report.fail(error)

        if selection:
            selection.resolve(lambda name: bool(self.find(name) or next(self.inside(name), None)))
        if selection and not selection.needs_every_page:
            ranges = [bounds(name) for name in selection.names for bounds in (exactly, below)]
            windows = self.windows([*ranges, *map(exactly, selection.alone)])
        else:
            windows = self.windows()
        for window in windows:
            rows, paths = self.read(window, on_damage=pass_over if report else None)
            if selection and not selection.takes_all:
                chosen = list(itertools.compress(itertools.count(), map(selection.match, paths)))
                rows = rows if len(chosen) == len(rows) else rows.select(chosen)
            if rows:
                yield rows

    def entries(
        self, selection: Selection | None = None, report: Report | None = None
    ) -> Iterator[Entry]:
        """`pages`, as objects."""
        return itertools.chain.from_iterable(self.pages(selection, report))
