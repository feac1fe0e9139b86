"""Collects a program's many small additions, so that they share blocks."""

import contextlib

from bwtar.archive.write.survey import pieces
from bwtar.archive.write.writer import Writer
from bwtar.format.entry import Entry
from bwtar.fs.source import MemorySource, Source
from bwtar.report import Report, file_error, printable

_HELD = 96 << 20


class Staging:
    """When `add` returns, its sources have been read, and the caller may change or delete them."""

    def __init__(self, writer: Writer, report: Report) -> None:
        self.own = writer.output.own
        self.broken = False  # an addition failed after writing had begun
        self._writer = writer
        self._report = report
        self._held: dict[bytes, Source] = {}
        self._size = 0

    def add(self, sources: list[Source]) -> None:
        size = sum(source.data_size + source.entry.weight for source in sources)
        flush = self._size + size > _HELD
        if not flush:
            sources = [self._snapshot(source) for source in sources]
        self._held.update((source.entry.path, source) for source in sources)
        self._size += size
        if flush:
            self.broken = True
            self._writer.add(self._take())
            self.broken = False

    def finish(self) -> None:
        if self._held or self._writer.entries or not self._writer.earlier:
            self._writer.finish(self._take())

    def entries(self) -> list[Entry]:
        """All that the archive holds so far, in path order."""
        earlier = self._writer.earlier.entries() if self._writer.earlier else ()
        held = (source.entry for source in self._held.values())
        latest = {each.path: each for each in (*earlier, *self._writer.entries.values(), *held)}
        return [latest[path] for path in sorted(latest)]

    def find(self, path: bytes) -> Entry | None:
        if path in self._held:
            return self._held[path].entry
        earlier = self._writer.earlier
        return self._writer.entries.get(path) or (earlier.find(path) if earlier else None)

    def _take(self) -> list[Source]:
        sources = list(self._held.values())
        self._held, self._size = {}, 0
        return sources

    def _snapshot(self, source: Source) -> Source:
        if isinstance(source, MemorySource) or not source.entry.size:
            return source
        regions, parts = [], []
        try:
            with contextlib.closing(source.open()) as reading:
                for start, data in pieces(reading, memoryview(bytearray(source.data_size or 1))):
                    regions.append((start, len(data)))
                    parts.append(bytes(data))
                if reading.has_changed():
                    path = printable(source.entry.path)
                    self._report.warn(f"{path}: changed while it was being read")
        except OSError as error:
            raise file_error("read", source.entry.path, error) from error
        entry = source.entry._replace(size=reading.size)
        whole = regions == [(0, reading.size)]
        return MemorySource(entry, b"".join(parts), None if whole else regions, source.inode)
