"""Members' data as it comes out of the blocks: what extracting, testing and comparing consume."""

from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from typing import NamedTuple

from bwtar.errors import CorruptError
from bwtar.format.entry import Entry
from bwtar.report import Report, printable

Chunk = tuple[int, memoryview]  # a position in a file, and the bytes there
_STEP = 1 << 20
_SHORT = 1 << 16


class LostError(CorruptError):
    """Some of a content is in a damaged part of the archive."""


class WithdrawnError(LostError):
    """The writer gave up on a content, so it is no member."""


class Piece(NamedTuple):
    """A stretch of one content. A content's pieces run from a `first` to a `last` or a `loss`."""

    entries: list[Entry]
    chunks: list[Chunk]
    first: bool = True
    last: bool = True
    loss: LostError | None = None


class Content:
    """One file's data, or none, with all its names. It is valid until the next is drawn.

    `chunks` raises `LostError` on reaching damage. When the archive is read as a stream, sizes and
    extents in `entries` are final only once `chunks` is used up.
    """

    def __init__(self, piece: Piece, rest: Iterator[Piece]) -> None:
        self.entries = piece.entries
        self.replaced: Collection[bytes] = ()  # the names that are known to come again
        self.chunks = self._read(piece, rest)

    def _read(self, piece: Piece, rest: Iterator[Piece]) -> Generator[Chunk, None, None]:
        while True:
            if piece.loss:
                raise piece.loss
            self.entries = piece.entries
            yield from piece.chunks
            if piece.last:
                return
            piece = next(rest)

    def drain(self) -> None:
        for _ in self.chunks:
            pass

    def dense(self) -> Iterator[bytes | memoryview]:
        """The data with its holes filled in."""
        position = 0
        for start, data in self.chunks:
            yield from zeros(start - position)
            yield data
            position = start + len(data)
        yield from zeros(self.entries[0].size - position)


def zeros(size: int) -> Iterator[bytes]:
    for start in range(0, size, _STEP):
        yield bytes(min(_STEP, size - start))


def joined(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """The same bytes, with short chunks that follow one another made into one."""
    start, run = 0, bytearray()
    for position, data in chunks:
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


def gather(pieces: Iterator[Piece]) -> Iterator[Content]:
    for piece in pieces:
        if piece.first:
            content = Content(piece, pieces)
            del piece
            yield content
            content.chunks.close()  # lets go of its block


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
