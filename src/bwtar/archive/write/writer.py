"""Writes an archive, or an addition to one: tables and blocks, and then the index."""

import bisect
import itertools
import operator
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from bwtar.archive.frames.writer import FrameWriter
from bwtar.archive.index.comparing import removals
from bwtar.archive.index.writer import IndexWriter
from bwtar.archive.write.options import PackOptions
from bwtar.errors import LimitError
from bwtar.format.columns import marked, scatter, zeros
from bwtar.format.entry import NANOSECONDS, REMOVED, Entry, check_limits
from bwtar.format.frames import BLOCK, ENCRYPTION, HISTORY, TABLE
from bwtar.format.row_sheets import RowSheet, pack_rows
from bwtar.format.rows import Pool, Rows
from bwtar.fs.source import Source
from bwtar.fs.sources import Sources
from bwtar.parallel.workers import Job, Workers
from bwtar.records import Record
from bwtar.report import Report

if TYPE_CHECKING:
    from bwtar.archive.coding import Encoded
    from bwtar.archive.read.reader import Reader
    from bwtar.archive.write.packer import Packer

_REMOVALS_IN_TABLE, _REMOVED_BYTES_IN_TABLE = 1 << 16, 1 << 22


class _Table(Record):
    payload: bytes
    finished: "array[int]"  # the rows that are whole once its block is written
    progress: int


class _Batch(Record):
    rows: Rows  # in path order
    is_written: "array[int]"  # 1 or 0


class Writer:
    """Starts an archive, or goes on after the `earlier` one. The caller commits the output."""

    def __init__(
        self,
        frames: FrameWriter,
        options: PackOptions,
        workers: Workers,
        report: Report,
        earlier: "Reader | None" = None,
    ) -> None:
        self.frames, self.output, self.earlier = frames, frames.output, earlier
        self.options, self.workers, self._report = options, workers, report
        self.index = IndexWriter(
            frames, earlier, options.sheet_method, workers, report, now=options.latest_time
        )
        self._packer: Packer | None = None
        self._batches: list[_Batch] = []

    def prepare(self, given: Sources | Iterable[Source]) -> Sources:
        """The sources as they will be stored. Their paths must differ."""
        sources = given if isinstance(given, Sources) else Sources(filter(self._fits, given))
        if sources is not given:
            sources.sort()
        if self.options.latest_time is not None:
            _make_reproducible(sources.rows, self.options.latest_time)
        return sources

    def _fits(self, source: Source) -> bool:
        try:
            check_limits(source.entry)
        except LimitError as error:
            self._report.fail(error)
            return False
        return True

    def add(self, given: Sources | Iterable[Source]) -> None:
        """Read and write the sources now. They replace what has the same paths."""
        if not (sources := self.prepare(given)):
            return
        if not self.options.level.unpacks:
            self._write(sources)
            return
        from bwtar.archive.write.unpack.forms import unpacked

        sealed = bool(self.frames.features & ENCRYPTION)
        with unpacked(sources, self.options, self.workers, self._report, sealed):
            self._write(sources)

    def _write(self, sources: Sources) -> None:
        batch = _Batch(sources.rows, zeros("B", len(sources)))
        for table, encoded in self.workers.map(self._steps(sources), ahead=2):
            self.frames.write(TABLE, table.payload)
            scatter(batch.is_written, table.finished, array("B", [1]) * len(table.finished))
            for row in table.finished if self._report.verbose else ():
                self._report.member(batch.rows.path(row))
            if encoded:
                self._write_block(encoded)
            self._report.advance(table.progress)
        self._batches.append(batch)

    def remove(self, paths: Iterable[bytes]) -> None:
        """Delete the members with exactly these paths."""
        rows, first = removals(sorted(set(paths))), 0
        while first < len(rows):
            end = bisect.bisect(rows.name_at, rows.name_at[first] + _REMOVED_BYTES_IN_TABLE) - 1
            some = range(first, min(end, first + _REMOVALS_IN_TABLE))
            self.frames.write(
                TABLE, pack_rows(RowSheet(rows.select(some)), self.options.sheet_method)
            )
            first = some.stop
        if rows:
            self._batches.append(_Batch(rows, array("B", [1]) * len(rows)))

    def finish(self, given: Sources | Iterable[Source] = ()) -> None:
        """`add`, then write the index and the trailer."""
        self.add(given)
        if self._packer and self._packer.chunks:
            self._packer.chunks.save(self.index)
        self.index.is_scattered |= bool(self._packer and self._packer.is_placed)
        self.index.commit(*self.written(), self._packer.links if self._packer else self.index.links)

    def written(self) -> tuple[Rows, Sequence[int]]:
        """All that this writer has added or removed, and the rows that count, in path order."""
        if len(self._batches) > 1:
            self._batches = [_merged(self._batches)]
        rows, is_written = self._batches[0] if self._batches else (Rows(), array("B"))
        marks = is_written.tobytes()
        return rows, marked(marks) if 0 in marks else range(len(rows))

    def find(self, path: bytes) -> Entry | None:
        """The member as the archive has it so far."""
        for rows, is_written in reversed(self._batches):
            if (row := rows.find(path)) is not None and is_written[row]:
                return None if rows.kind[row] == REMOVED else rows.entry(row)
        return self.earlier.find(path) if self.earlier else None

    def _steps(self, sources: Sources) -> Iterator[tuple[_Table, Job | None]]:
        from bwtar.archive import coding
        from bwtar.archive.write.plan import Plan

        packer, options = self._packer or self._start_packer(), self.options
        plan = Plan(sources, options, self.workers, compares=packer.chunks is None)
        self._report.expect(plan.size)
        for load in packer.loads(plan):
            job = load.data and coding.encode_job(load.data, load.settings, options.verify)
            table = _Table(
                pack_rows(load.table, options.sheet_method), load.finished, load.progress
            )
            del load
            yield table, job or None
            del job

    def _start_packer(self) -> "Packer":
        from bwtar.archive.write.packer import Packer

        chunks = None
        if self.frames.features & HISTORY:
            from bwtar.archive.write.chunks import ChunkIndex

            chunks = ChunkIndex(self.earlier, self._report)
        self._packer = Packer(
            self.index.block_count, self.index.links, chunks, self.workers, self._report
        )
        return self._packer

    def _write_block(self, encoded: "Encoded") -> None:
        from bwtar.codecs.registry import describe

        offset, size = self.frames.write(BLOCK, encoded.payload)
        info = encoded.info._replace(offset=offset, frame_size=size)
        coding = describe(info.pipeline, info.parameter, info.filters)
        self._report.detail(
            f"block {self.index.block_count}: {coding}, "
            f"{info.raw_size:,} -> {info.stored_size:,} bytes"
        )
        self.index.add_block(info)


def _make_reproducible(rows: Rows, latest: int) -> None:
    rows.owners, rows.owner = Pool([(0, 0, b"", b"")]), zeros("I", len(rows))
    last_second = latest // NANOSECONDS  # and `latest` is a whole one
    rows.nanoseconds = array(
        "I", map(operator.mul, rows.nanoseconds, map(last_second.__gt__, rows.seconds))
    )
    rows.seconds = array("q", map(min, rows.seconds, itertools.repeat(last_second)))


def _merged(batches: list[_Batch]) -> _Batch:
    """Of rows with one path, the last counts."""
    rows = Rows()
    for batch in batches:
        rows.extend(batch.rows, marked(batch.is_written.tobytes()))
    order, repeats = rows.sort_places(range(len(rows)))
    if repeats:
        order = array("q", (max(equal) for _, equal in itertools.groupby(order, rows.path)))
    rows.reorder(order)
    return _Batch(rows, array("B", [1]) * len(rows))
