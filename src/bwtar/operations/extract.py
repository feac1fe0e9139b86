"""Extracts members to a folder or to a byte stream, or only reads them through."""

import contextlib
from collections.abc import Callable, Iterable
from typing import IO

from bwtar.archive.read.contents import Content, LostError, for_each, report_lost
from bwtar.archive.read.opened import Opened
from bwtar.format.entry import FILE
from bwtar.fs.target import Target, TargetOptions
from bwtar.report import Report

_COPY_STEP = 1 << 20
Write = Callable[[bytes | memoryview], object]


def extract(
    contents: Iterable[Content], root: bytes, options: TargetOptions, report: Report
) -> None:
    def put(content: Content) -> None:
        target.put(lambda: content.entries, content.chunks, content.replaced)

    with contextlib.closing(Target(root, options, report)) as target:
        try:
            for_each(contents, put, report)
        except BaseException as stop:
            target.finish(hurried=not isinstance(stop, Exception))
            raise
        target.finish()


def test(archive: Opened) -> int:
    """Decode and check everything. Returns the number of sound members."""
    count = 0

    def read_through(content: Content) -> None:
        nonlocal count
        content.drain()
        count += len(content.entries)
        for entry in content.entries:
            archive.report.member(entry.path)

    for_each(archive.contents(), read_through, archive.report)
    return count


def concatenate(archive: Opened, write: Write) -> None:
    """Write the files' data end to end: in path order, or from a stream in stored order."""
    entries = list(archive.entries()) if archive.reader else None
    order = [entry.path for entry in entries or () if entry.kind == FILE]
    with contextlib.closing(_Sequencer(order, write, archive.report)) as sequencer:
        for content in archive.contents(entries):
            if content.entries[0].kind == FILE:
                sequencer.take(content)


class _Sequencer:
    """Contents that come before their turn wait in a temporary file."""

    def __init__(self, order: list[bytes], write: Write, report: Report) -> None:
        self._ordered = bool(order)
        self._due = order[::-1]
        self._write = write
        self._report = report
        self._waiting: dict[bytes, tuple[int, int]] = {}
        self._spool: IO[bytes] | None = None

    def take(self, content: Content) -> None:
        paths = [entry.path for entry in content.entries]
        if not self._ordered:
            self._due = paths[::-1]
        direct = self._due[-1] in paths
        if direct:
            paths.remove(self._due.pop())
        spool = self._open_spool() if paths else None
        start = size = spool.seek(0, 2) if spool else 0
        try:
            for data in content.dense():
                if direct:
                    self._write(data)
                if spool:
                    spool.write(data)
                size += len(data)
        except LostError as error:
            report_lost(content.entries, str(error), self._report)
            size = start
        self._waiting.update(dict.fromkeys(paths, (start, size)))
        while self._spool and self._due and self._due[-1] in self._waiting:
            start, end = self._waiting.pop(self._due.pop())
            self._spool.seek(start)
            for position in range(start, end, _COPY_STEP):
                self._write(self._spool.read(min(_COPY_STEP, end - position)))

    def _open_spool(self) -> IO[bytes]:
        import tempfile

        self._spool = self._spool or tempfile.TemporaryFile()
        return self._spool

    def close(self) -> None:
        if self._spool:
            self._spool.close()
