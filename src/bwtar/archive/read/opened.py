"""One way to reach members, whether by the index or from a stream."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.read.contents import Content, LostError, WithdrawnError, report_lost
from bwtar.archive.read.reader import Reader
from bwtar.archive.read.selection import Selection
from bwtar.errors import CorruptError, LimitError, NotAnArchiveError, UnsupportedError
from bwtar.format.blocks import BlockInfo
from bwtar.format.entry import Entry
from bwtar.report import Report
from bwtar.storage.local import Pipe, Storage

if TYPE_CHECKING:
    from bwtar.archive.read.stream_prescan import History


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the archive's name in front of errors about its bytes."""
    try:
        yield
    except (CorruptError, NotAnArchiveError, UnsupportedError, LimitError) as error:
        if not str(error).startswith(f"{name}: "):
            error.args = (f"{name}: {error}",)
        raise


class Opened:
    """The selected members of an archive, to be read once.

    `reader` is None if the archive is read as a stream: from a pipe, to `salvage`, or to `test` it.
    """

    def __init__(
        self,
        source: Reader | FrameReader,
        selection: Selection,
        report: Report,
        salvage: bool = False,
        test: bool = False,
        at: str | None = None,
    ) -> None:
        self.frames = source.frames if isinstance(source, Reader) else source
        self.selection = selection
        self.workers = self.frames.workers
        self.report = report
        self.blocks: list[BlockInfo] = []  # from a stream, those read so far
        self.reader: Reader | None = None
        self._history: History | None = None
        self._salvage = salvage
        self._test = test
        is_seekable = isinstance(self.source, Storage)
        if isinstance(source, FrameReader) and is_seekable and not salvage and not test:
            source = Reader(source, at)
            source.report_tail(report)
        if isinstance(source, Reader):
            self.reader, self.blocks = source, source.blocks
        elif selection.ambiguous or (salvage and is_seekable):
            self._history = self._read_history()
            selection.resolve(self._history.exists)

    @property
    def source(self) -> Storage | Pipe:
        return self.frames.source

    def _read_history(self) -> "History":
        """Only a first pass can tell a name from a glob, or an old version from the last."""
        from bwtar.archive.read.stream_prescan import History
        from bwtar.archive.read.stream_reader import StreamReader

        self.frames.spool()
        first_pass = StreamReader(self.frames, Report(), True, decode=False)
        return History(first_pass.contents(Selection()))

    def _streamed(self, decode: bool) -> Iterator[Content]:
        from bwtar.archive.read.stream_reader import StreamReader

        stream = StreamReader(self.frames, self.report, self._salvage, self._test, decode)
        self.blocks = stream.blocks
        contents = stream.contents(self.selection)
        return self._then_unmatched(self._history.mark(contents) if self._history else contents)

    def _then_unmatched(self, contents: Iterator[Content]) -> Iterator[Content]:
        yield from contents
        self.selection.report_unmatched(self.report)

    def entries(self) -> Iterator[Entry]:
        """In path order from the index, and in stored order from a stream."""
        if self.reader:
            yield from self.reader.entries(self.selection, self.report)
            self.selection.report_unmatched(self.report)
            return
        for content in self._streamed(decode=False):
            try:
                content.drain()
            except WithdrawnError:
                continue
            except LostError as error:
                report_lost(content.entries, str(error), self.report)
            else:
                yield from content.entries

    def contents(self, entries: list[Entry] | None = None) -> Iterator[Content]:
        """In stored order. Taking all of an archive also checks the frames that hold no data.

        `entries` are those of `entries()`, if the caller has already drawn them from the index.
        """
        if not self.reader:
            return self._streamed(decode=True)
        entries = list(self.entries()) if entries is None else entries
        used = {extent.block for entry in entries for extent in entry.extents}
        contents = self.reader.contents(entries, self.report)
        return (
            self._then_check(contents, self.reader, used) if self.selection.takes_all else contents
        )

    def _then_check(
        self, contents: Iterator[Content], reader: Reader, used: set[int]
    ) -> Iterator[Content]:
        yield from contents
        reader.check_other_frames(used, self.report)
