"""Tells a source's format by its content, and reads all its members."""

import contextlib
import io
import itertools
from collections.abc import Iterator
from typing import Any

from bwtar.archive.frames.last_commit import Tail
from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.read.contents import Content, for_each
from bwtar.archive.read.opened import Opened
from bwtar.archive.read.reader import Reader
from bwtar.archive.read.selection import Selection
from bwtar.convert import zip_reading
from bwtar.convert.compression import COMPRESSIONS, expanded
from bwtar.convert.members import Members
from bwtar.convert.tar_format import BLOCK, parse_header
from bwtar.convert.tar_reading import TarReader, is_tar
from bwtar.errors import NotAnArchiveError
from bwtar.format import frames
from bwtar.parallel.workers import Workers
from bwtar.report import Report
from bwtar.storage.local import Pipe, Storage

_STEP = 1 << 20
_OTHER_COMPRESSORS = {b"(\xb5/\xfd": "zstd", b'\x04"M\x18': "lz4", b"LZIP": "lzip"}


class _Joined(io.RawIOBase):
    """Pieces, none of them empty, as one file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._held = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        held = self._held or memoryview(next(self._pieces, b""))
        count = min(len(held), len(buffer))
        buffer[:count], self._held = held[:count], held[count:]
        return count


class Incoming:
    """A source that has been recognised, and can be read once."""

    def __init__(self, source: Storage | Pipe) -> None:
        self._source = source
        read = source.stream()
        start = read(BLOCK)
        self._pieces: Iterator[bytes] = itertools.chain([start], iter(lambda: read(_STEP), b""))
        # A tar file starts with a name, which may look like any magic number.
        magic = b"" if parse_header(start) else start
        self.is_bwtar = magic.startswith(frames.MAGIC) or magic.startswith(
            frames.MARKER, frames.HEADER_SIZE
        )
        self._is_zip = magic.startswith(zip_reading.MAGICS)
        self._compression = next((c for c in COMPRESSIONS if magic.startswith(c.magic)), None)
        if not (self.is_bwtar or self._is_zip or self._compression or is_tar(start)):
            raise _unknown_format(start)

    def read_into(self, members: Members, workers: Workers, report: Report) -> None:
        if self.is_bwtar:
            with self._seekable() as storage:
                _read_bwtar(Reader(FrameReader(storage, workers, report)), members, report)
        elif self._is_zip:
            with self._seekable() as storage:
                zip_reading.read_zip(storage, members, report)
        else:
            self._read_tar(members, report)

    def _seekable(self) -> contextlib.AbstractContextManager[Storage]:
        if isinstance(self._source, Storage):
            return contextlib.nullcontext(self._source)
        whole = Pipe(io.BufferedReader(_Joined(self._pieces)), self._source.name)
        return contextlib.closing(whole.spool())

    def _counted(self, report: Report) -> Iterator[bytes]:
        is_sized = isinstance(self._source, Storage)
        report.expect(self._source.size if is_sized else 0)
        for piece in self._pieces:
            report.expect(0 if is_sized else len(piece))
            report.advance(len(piece))
            yield piece

    def _read_tar(self, members: Members, report: Report) -> None:
        pieces = self._counted(report)
        if self._compression:
            pieces = expanded(pieces, self._compression)
            start = b""
            while len(start) < BLOCK and (more := next(pieces, b"")):
                start += more
            if not is_tar(start[:BLOCK]):
                raise NotAnArchiveError(
                    f"its {self._compression.name} data is not a tar file",
                    "to store a single file, unpack it and use 'bwtar c'",
                )
            pieces = itertools.chain([start], pieces)
        if not TarReader(io.BufferedReader(_Joined(pieces)).read, members, report).read_all():
            # Some programs write no end marker, and every tar accepts that.
            report.show(
                f"{self._source.name}: the tar file has no end marker",
                "every member in it is whole, but if it was cut short, later ones are missing",
            )


def _unknown_format(start: bytes) -> NotAnArchiveError:
    for magic, program in _OTHER_COMPRESSORS.items():
        if start.startswith(magic):
            hint = f"try: {program} -dc SOURCE | bwtar convert - TARGET"
            return NotAnArchiveError(f"bwtar does not read {program} data", hint)
    return NotAnArchiveError(
        f"{'' if start else 'empty, so '}not a tar, zip or bwtar file",
        "the source comes first; 'bwtar c' archives files of any kind",
    )


def _read_bwtar(reader: Reader, members: Members, report: Report) -> None:
    def keep(content: Content) -> None:
        spooled = members.spool.store(content.chunks)
        for entry in content.entries:
            members.add(entry, spooled, entry.link or None)

    if reader.tail is Tail.FOREIGN:
        extra = reader.storage.size - reader.end
        report.warn(
            f"{reader.storage.name}: leaving out the {extra:,} foreign bytes that follow it"
        )
    else:
        reader.report_tail(report)
    for_each(Opened(reader, Selection(), report).contents(), keep, report)
