"""Writes an archive's frames: tables and blocks, then the index, then the trailer."""

import heapq
import io
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bwtar.archive import coding
from bwtar.archive.frames.writer import FrameWriter
from bwtar.archive.read.reader import Reader
from bwtar.archive.write import plan
from bwtar.archive.write.merge import changed_sources, parents_of, surviving
from bwtar.archive.write.options import PackOptions
from bwtar.archive.write.packer import Packer
from bwtar.codecs.registry import describe
from bwtar.errors import LimitError
from bwtar.format import index
from bwtar.format.blocks import BlockInfo
from bwtar.format.entry import FOLDER, Entry, check_limits
from bwtar.format.frames import BLOCK, PAGE, ROOT, TABLE
from bwtar.format.tables import Assembler, pack_table
from bwtar.fs.source import Source
from bwtar.parallel.workers import Job, Workers
from bwtar.report import Report, printable
from bwtar.storage.output import ObjectOutput


class _Table(NamedTuple):
    payload: bytes
    finished: list[bytes]  # the paths that are whole once its block is written
    progress: int


class _Page(NamedTuple):
    payload: bytes
    first: bytes
    rows: int


class Writer:
    """Starts an archive, or goes on after the `earlier` one. The caller commits the output."""

    def __init__(
        self,
        frames: FrameWriter,
        options: PackOptions,
        workers: Workers,
        report: Report,
        earlier: Reader | None = None,
    ) -> None:
        self.frames = frames
        self.output = frames.output
        self._options = options
        self._workers = workers
        self._report = report
        self.earlier = earlier
        self.entries: dict[bytes, Entry] = {}  # those that this writer has added
        self._blocks: list[BlockInfo] = list(earlier.blocks) if earlier else []
        self._blocks_planned = len(self._blocks)
        self._pages: list[index.PageInfo] = []
        self._packer = Packer(options.block_size, earlier.root.links if earlier else 0, report)

    def add(self, sources: list[Source]) -> None:
        """Read and write the sources now, emptying the list. Their paths must differ."""
        self._run(self._data_steps(sources))

    def finish(self, sources: list[Source]) -> None:
        """`add`, then write the index and the trailer."""
        self._run(itertools.chain(self._data_steps(sources), self._page_steps()))
        root = index.Root(self._pages, self._blocks, self._packer.links)
        payload = index.pack_root(root, self._options.sheet_method)
        self.frames.commit(self.frames.write(ROOT, payload))

    def changed(self, sources: list[Source]) -> list[Source]:
        """Those that the earlier archive does not already hold as they would be stored now."""
        sources = list(filter(self._prepare, sources))
        latest = self._options.latest_time
        return changed_sources(sources, self.earlier, latest) if self.earlier else sources

    def _run(self, steps: Iterable[tuple[_Table | _Page, Job | None]]) -> None:
        for step, encoded in self._workers.map(steps, ahead=2):
            if isinstance(step, _Page):
                offset, size = self.frames.write(PAGE, step.payload)
                self._pages.append(index.PageInfo(step.first, offset, size, step.rows))
                continue
            self.frames.write(TABLE, step.payload)
            for path in step.finished:
                self._report.member(path)
            if encoded:
                self._write_block(encoded)
            self._report.advance(step.progress)

    def _write_block(self, encoded: coding.Encoded) -> None:
        if len(self._blocks) == index.MAX_LISTED:
            raise LimitError("the archive has too many blocks", "raise --block-size")
        offset, size = self.frames.write(BLOCK, encoded.payload)
        info = encoded.info._replace(offset=offset, frame_size=size)
        self._report.detail(
            f"block {len(self._blocks)}: {describe(info.pipeline, info.parameter, info.filters)}, "
            f"{info.raw_size:,} -> {info.stored_size:,} bytes"
        )
        self._blocks.append(info)

    def _data_steps(self, sources: list[Source]) -> Iterator[tuple[_Table | _Page, Job | None]]:
        bare, filled = plan.split_sources(filter(self._prepare, sources))
        sources.clear()
        self._report.expect(sum(item.size * len(item.sources) for item in filled))
        assembler = Assembler()
        for load in self._packer.loads(bare, plan.plan(filled, self._options)):
            finished = []
            for part in load.parts:
                for entry in assembler.add(part, self._blocks_planned):
                    self.entries[entry.path] = entry
                    finished.append(entry.path)
            table = _Table(
                pack_table(load.parts, self._options.sheet_method), finished, load.progress
            )
            job = load.data and coding.encode_job(load.data, load.settings, self._options.verify)
            self._blocks_planned += bool(job)
            del load
            yield table, job or None
            del job

    def _prepare(self, source: Source) -> bool:
        entry, latest = source.entry, self._options.latest_time
        if latest is not None:
            time = min(entry.mtime_ns, latest)
            source.entry = entry._replace(uid=0, gid=0, user=b"", group=b"", mtime_ns=time)
        try:
            check_limits(source.entry)
        except LimitError as error:
            self._report.fail(error)
            return False
        return True

    def _page_steps(self) -> Iterator[tuple[_Page, None]]:
        self._warn_of_blocked_members()
        entries: Iterable[Entry] = map(self.entries.__getitem__, sorted(self.entries))
        if self.earlier:
            entries = heapq.merge(surviving(self.earlier, self.entries, self._report), entries)
        for page in index.paginate(entries):
            payload = index.pack_page(page, self._options.sheet_method)
            yield _Page(payload, page[0].path, len(page)), None

    def _warn_of_blocked_members(self) -> None:
        for path in sorted(parents_of(self.entries) & self.entries.keys()):
            if self.entries[path].kind != FOLDER:
                message = f"{printable(path)}: is no folder, but members are stored below it"
                self._report.warn(message, "they can be extracted only by name, without it")


def empty_archive(features: int = 0) -> bytes:
    file = io.BytesIO()
    Writer(
        FrameWriter(ObjectOutput(file), features=features), PackOptions(), Workers(1), Report()
    ).finish([])
    return file.getvalue()
