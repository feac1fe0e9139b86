"""Reads an archive from front to back by its tables: for pipes, for salvage, and for testing."""

from collections.abc import Iterator
from typing import NamedTuple

from bwtar.archive.frames.last_commit import UNFINISHED_HINT, UNFINISHED_MESSAGE
from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.frames.scan import Damage, Frame
from bwtar.archive.read.contents import (
    Content,
    LostError,
    Piece,
    WithdrawnError,
    gather,
    report_lost,
)
from bwtar.archive.read.index_check import Audit
from bwtar.archive.read.selection import Selection
from bwtar.errors import CorruptError, TruncatedError
from bwtar.format import frames, sheets
from bwtar.format.blocks import BlockInfo, parse_block
from bwtar.format.entry import Entry
from bwtar.format.tables import CONTINUED, UNFINISHED, WITHDRAWN, Assembler, Part, parse_table
from bwtar.parallel.workers import Job
from bwtar.report import Report
from bwtar.storage.local import Storage


class _Load(NamedTuple):
    """A table's parts, with the block that follows it or the reason why none does."""

    parts: list[Part]
    block: BlockInfo | None = None
    loss: str = ""


_Event = _Load | Damage | Frame


class StreamReader:
    """One pass, which reports damage and goes on. A later entry replaces an earlier of its name.

    `salvage` does without the header. `strict` counts an unfinished addition as damage. Without
    `decode`, contents have no chunks.
    """

    def __init__(
        self,
        reader: FrameReader,
        report: Report,
        salvage: bool = False,
        strict: bool = False,
        decode: bool = True,
    ) -> None:
        self.blocks: list[BlockInfo] = []
        self._name = reader.source.name
        self._workers = reader.workers
        self._report = report
        self._strict = strict
        self._decode = decode
        self._audit = Audit(self.blocks)
        self._assembler = Assembler()
        self._open: list[Entry] = []  # the names of the content that the last table left open
        self._open_is_lost = False
        self._committed = False
        self._loss_kind = LostError
        self._frames = reader.scan(salvage, lenient=strict)
        if isinstance(reader.source, Storage):
            report.expect(reader.source.size)

    def contents(self, selection: Selection) -> Iterator[Content]:
        return gather(self._pieces(selection))

    def _events(self, selection: Selection) -> Iterator[tuple[_Event, Job | None]]:
        """Pairs each table with its block. This runs ahead of `_pieces`, to feed the workers."""
        waiting: list[Part] | None = None
        after_damage = False
        for event in self._frames:
            frame_type = event.header.type if isinstance(event, Frame) else None
            if frame_type is not None and frame_type not in frames.FRAME_NAMES:
                continue
            parts, waiting = waiting, None
            try:
                if isinstance(event, Frame) and frame_type == frames.BLOCK:
                    if parts is None and not after_damage:
                        raise CorruptError(f"the block at byte {event.offset:,} has no table")
                    yield self._load(parts or [], event, selection)
                    continue
                if parts is not None and isinstance(event, Frame):
                    yield Damage("a table has no block"), None
                    yield _Load(parts, loss="its block is missing"), None
                    parts = None
                if isinstance(event, Frame) and frame_type == frames.TABLE:
                    what = f"the table at byte {event.offset:,}"
                    self._workers.admit(sheets.expanded_size(event.payload, what))
                    waiting = parse_table(event.payload, what).parts
                    if not any(part.extents for part in waiting):
                        yield _Load(waiting), None
                        waiting = None
                    after_damage = False
                    continue
            except CorruptError as error:
                event = Damage(str(error))
            after_damage = isinstance(event, Damage)
            yield event, None
            if parts is not None and isinstance(event, Damage):
                yield _Load(parts, loss=event.reason), None

    def _load(
        self, parts: list[Part], frame: Frame, selection: Selection
    ) -> tuple[_Load, Job | None]:
        info = parse_block(frame.payload).info(frame.offset, frame.header.size)
        extents = (extent for part in parts for extent in part.extents)
        if any(extent.offset + extent.length > info.raw_size for extent in extents):
            raise CorruptError(f"the block at byte {frame.offset:,} is shorter than its table says")
        names = (entry.path for part in parts if part.extents for entry in part.entries)
        if not self._decode or not any(map(selection.match, names)):
            return _Load(parts, info), None
        from bwtar.archive import coding

        return _Load(parts, info), coding.decode_job(frame.payload, info)

    def _pieces(self, selection: Selection) -> Iterator[Piece]:
        takes_all, position = selection.takes_all, 0
        for event, result in self._workers.map(self._events(selection)):
            if isinstance(event, _Load):
                pieces = self._unload(event, result)
            else:
                pieces = self._interruption(event, selection)
            for piece in pieces:
                if not takes_all:
                    wanted = [entry for entry in piece.entries if selection.match(entry.path)]
                    piece = piece._replace(entries=wanted)
                if piece.entries:
                    yield piece
            if isinstance(event, _Load) and event.block:
                end = event.block.offset + event.block.frame_size
                self._report.advance(end - position)
                position = end

    def _interruption(self, event: Damage | Frame, selection: Selection) -> Iterator[Piece]:
        """Damage and index frames: no content goes on across either."""
        if isinstance(event, Frame):
            yield from self._break_off("a table that should go on with it is missing")
            try:
                self._check_index(event, selection)
            except CorruptError as error:
                self._note_damage(Damage(str(error)))
        elif event.cut_short and self._committed and not self._strict:
            self._report.warn(f"{self._name}: {UNFINISHED_MESSAGE}", UNFINISHED_HINT)
            self._loss_kind = WithdrawnError  # what was never committed is not lost
            yield from self._break_off(event.reason)
        else:
            self._note_damage(event)
            yield from self._break_off(event.reason)

    def _note_damage(self, damage: Damage) -> None:
        self._audit.damaged = True
        kind = TruncatedError if damage.cut_short else CorruptError
        hint = UNFINISHED_HINT if damage.cut_short and self._committed else ""
        self._report.fail(kind(f"{self._name}: {damage.reason}", hint))

    def _check_index(self, frame: Frame, selection: Selection) -> None:
        if frame.header.type == frames.TRAILER:
            self._committed = True
            self._audit.check_trailer(frame)
            return
        self._workers.admit(sheets.expanded_size(frame.payload, "the index"))
        if frame.header.type == frames.ROOT:
            self._audit.check_root(frame)
            return
        missing = filter(self._audit.is_missing, self._audit.read_page(frame))
        reason = "its table is damaged or differs from the index ('bwtar x FILE' reads the index)"
        report_lost((each for each in missing if selection.match(each.path)), reason, self._report)

    def _break_off(self, reason: str) -> Iterator[Piece]:
        if self._open and not self._open_is_lost:
            self._open_is_lost = True
            self._audit.saw(self._open, whole=False)
            yield Piece(self._open, [], first=False, loss=self._loss_kind(reason))

    def _unload(self, load: _Load, result: memoryview | CorruptError | None) -> Iterator[Piece]:
        number, block_loss = len(self.blocks), load.loss
        if load.block:
            self.blocks.append(load.block)
        if isinstance(result, CorruptError):
            block_loss = str(result)
            self._note_damage(Damage(block_loss))
        data = None if result is None or isinstance(result, CorruptError) else memoryview(result)
        for part in load.parts:
            continues = bool(part.state & CONTINUED) and self._goes_on(part)
            if not continues:
                yield from self._break_off("a table that should go on with it is missing")
                self._open_is_lost = False
            already_lost = self._open_is_lost
            self._open = part.entries if part.state & UNFINISHED else []
            if already_lost:
                self._audit.saw(part.entries, whole=False)
                continue
            loss = self._loss_kind(block_loss) if block_loss and part.extents else None
            if part.state & CONTINUED and not continues:
                loss = LostError("its beginning is in a damaged part of the archive")
            if part.state & WITHDRAWN:
                loss = WithdrawnError("the writer withdrew it")
            elif loss:
                self._open_is_lost = True
                self._audit.saw(part.entries, whole=False)
            finished = [] if loss else self._assembler.add(part, number)
            self._audit.saw(finished, whole=True)
            chunks = [(at, data[cut : cut + size]) for _, cut, at, size in part.extents if data]
            yield Piece(finished or part.entries, chunks, not continues, bool(finished), loss)

    def _goes_on(self, part: Part) -> bool:
        """Whether the part follows on from the open content."""
        if [entry.path for entry in part.entries] != [entry.path for entry in self._open]:
            return False
        start = part.extents[0].start if part.extents else part.entries[0].size
        return start >= self._open[0].size or bool(part.state & WITHDRAWN)
