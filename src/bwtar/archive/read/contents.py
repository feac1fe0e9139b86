"""Members' data as it comes out of the blocks: what extracting, testing and comparing consume."""

import itertools
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from typing import TYPE_CHECKING

from bwtar.errors import CorruptError
from bwtar.format.entry import Entry
from bwtar.fs import streams
from bwtar.records import Record
from bwtar.report import Report, printable

if TYPE_CHECKING:
    from bwtar.parallel.workers import Workers

Fragment = tuple[int, memoryview]  # a position in a file, and the bytes there
_STEP = 1 << 20
_SHORT = 1 << 16


class LostError(CorruptError):
    """Some of a content is in a damaged part of the archive."""


class WithdrawnError(LostError):
    """The writer gave up on a content, so it is no member."""


class Piece(Record):
    """What a reader hands to `gather`: a content's run from a `first` to a `last` or a `loss`."""

    entries: list[Entry]
    fragments: Iterable[Fragment]
    first: bool = True
    last: bool = True
    loss: LostError | None = None


class Content:
    """One file's data, or none, with all its names. It is valid until the next is drawn.

    `fragments` are in file order, and raise `LostError` on reaching damage. When the archive is
    read as a stream, sizes and extents in `entries` are final only once `fragments` is used up.
    """

    def __init__(
        self, piece: Piece, rest: Iterator[Piece], workers: "Workers | None" = None
    ) -> None:
        self.entries = piece.entries
        self.is_whole = piece.last and not piece.loss  # if so, `entries` are final already
        self.replaced: Collection[bytes] = ()  # the names that are known to come again
        self._hidden: Collection[bytes] = ()
        self._is_draining = False
        self._stored = self.fragments = self._read(piece, rest)
        if self.entries[0].form:
            self.fragments = rebuild(self._stored, lambda: self.entries[0], workers)

    def _read(self, piece: Piece, rest: Iterator[Piece]) -> Generator[Fragment, None, None]:
        while True:
            if piece.loss:
                raise piece.loss
            self.entries = piece.entries
            if self._hidden:
                self.hide(self._hidden)
            if not self._is_draining:
                yield from piece.fragments
            if piece.last:
                return
            piece = next(rest)

    def hide(self, paths: Collection[bytes]) -> None:
        """Leave out some of its names."""
        if paths:
            self._hidden = paths
            self.entries = [entry for entry in self.entries if entry.path not in paths]

    def drain(self) -> None:
        """Go to its end, and meet any damage that is known, without fetching its bytes."""
        self._is_draining = True
        for _ in self._stored:
            pass

    def close(self) -> None:
        """Let go of its block."""
        self.fragments.close()
        self._stored.close()


def _filled(fragments: Iterable[streams.Fragment], size: Callable[[], int]) -> Iterator[Fragment]:
    position = 0
    for start, data in itertools.chain(fragments, [(-1, b"")]):
        for hole in zeros((size() if start < 0 else start) - position):
            yield position, memoryview(hole)
            position += len(hole)
        if data:
            yield position, memoryview(data)
            position += len(data)


def rebuild(
    form: Iterable[streams.Fragment], entry: Callable[[], Entry], workers: "Workers | None"
) -> Generator[Fragment, None, None]:
    """A file's own bytes, from its unpacked form."""
    from bwtar.archive.read.rebuild import rebuilt

    try:
        yield from rebuilt(_filled(form, lambda: entry().stored_size), entry, workers)
    except LostError:
        raise
    except CorruptError as error:
        raise LostError(str(error)) from None


def zeros(size: int) -> Iterator[bytes]:
    for start in range(0, size, _STEP):
        yield bytes(min(_STEP, size - start))


def joined(fragments: Iterable[Fragment]) -> Iterator[Fragment]:
    """The same bytes, with short fragments that follow one another made into one."""
    start, run = 0, bytearray()
    for position, data in fragments:
        if run and (position != start + len(run) or len(run) >= _STEP or len(data) > _SHORT):
            yield start, memoryview(run)
            run = bytearray()
        if len(data) > _SHORT:
            yield position, data
        else:
            start = start if run else position
            run += data
    if run:
        yield start, memoryview(run)


def gather(pieces: Iterator[Piece], workers: "Workers") -> Iterator[Content]:
    for piece in pieces:
        if piece.first:
            content = Content(piece, pieces, workers)
            del piece
            yield content
            content.close()


def for_each(
    contents: Iterable[Content], action: Callable[[Content], None], report: Report
) -> None:
    """Apply `action`, and name the members that damage keeps it from finishing."""
    for content in contents:
        try:
            action(content)
        except WithdrawnError:
            pass
        except LostError as error:
            report_lost(content.entries, str(error), report)


def report_lost(entries: Iterable[Entry], reason: str, report: Report) -> None:
    for entry in entries:
        report.fail(CorruptError(f"{printable(entry.path)}: lost: {reason}"))
