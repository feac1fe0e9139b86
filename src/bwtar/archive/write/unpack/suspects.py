"""Finds, on all cores, the files that may hold deflate streams, and which of them are identical.

This is all that input without streams pays: one more reading, at about the speed of a copy.
"""

import collections
import contextlib
import functools
import hashlib
import itertools
from collections.abc import Iterator

import xxhash

from bwtar.archive.write.options import PackOptions
from bwtar.codecs.deflate.containers import MARK_SIZE, find_mark, is_zlib_header
from bwtar.codecs.settings import Settings
from bwtar.format.entry import FILE
from bwtar.fs.source import Source
from bwtar.fs.sources import BatchReader, Sources
from bwtar.native.buffers import Span, allocate
from bwtar.parallel.workers import Workers
from bwtar.records import Record

_SMALLEST = 48  # no shorter file holds a stream that is worth a form
_STEP = 1 << 20
_MOST_IN_BATCH = 1024


class Suspect(Record):
    rows: list[int]  # the first is the one to read; the others have the same bytes
    digest: int | None = None  # of those bytes, where it took reading to know that


def find_suspects(sources: Sources, options: PackOptions, workers: Workers) -> list[Suspect]:
    """In the order of their rows."""
    names = _names(sources, options)
    reader, sizes = BatchReader(sources, 0), sources.rows.size
    tasks = [
        functools.partial(_marked, sources, reader, batch) for batch in _batches(sources, names)
    ]
    by_size = collections.defaultdict(list)
    for row in itertools.chain.from_iterable(workers.each(tasks)):
        by_size[sizes[row]].append(row)
    suspects = [Suspect([rows[0]]) for rows in by_size.values() if len(rows) == 1]
    alike = [row for rows in by_size.values() if len(rows) > 1 for row in rows]
    digests = workers.each([functools.partial(_digests, sources, row) for row in alike])
    twins: dict[bytes, Suspect] = {}
    for row, found in zip(alike, digests, strict=True):
        if found:
            twins.setdefault(found[0], Suspect([], found[1])).rows.append(row)
    return [
        Suspect([name for row in rows for name in (row, *names[row])], digest)
        for rows, digest in sorted([*suspects, *twins.values()], key=lambda each: each.rows)
    ]


def _names(sources: Sources, options: PackOptions) -> dict[int, tuple[int, ...]]:
    """The first row of each file that may be unpacked, with the rows of its other names."""
    rows, objects = sources.rows, sources.objects()
    names: dict[int, tuple[int, ...]] = {}
    links: dict[int, list[int]] = {}
    for row in itertools.compress(itertools.count(), map(_SMALLEST.__le__, rows.size)):
        if family := sources.family[row]:
            links.setdefault(family, []).append(row)
            if len(links[family]) > 1:
                continue
        if rows.kind[row] == FILE and (row not in objects or _is_plain(objects[row])):
            names[row] = ()
    names.update((first, tuple(others)) for first, *others in links.values() if first in names)
    if options.has_rules:
        return {row: names[row] for row in names if _allows(options.settings_for(rows.path(row)))}
    return names if _allows(options.settings_for(b"")) else {}


def _is_plain(source: Source) -> bool:
    return source.repeatable and not source.entry.form and source.data_size == source.entry.size


def _allows(settings: Settings) -> bool:
    """Who asks for no compression, or for no filters, wants the bytes as they are."""
    is_stored = [codec.pipeline.name for codec in settings.codecs] == ["store"]
    return not is_stored and settings.filters != ()


def _batches(sources: Sources, names: dict[int, tuple[int, ...]]) -> Iterator[list[int]]:
    batch: list[int] = []
    total = 0
    for row in names:
        size = sources.rows.size[row]
        if batch and (total + size > _STEP or len(batch) == _MOST_IN_BATCH):
            yield batch
            batch, total = [], 0
        batch.append(row)
        total += size
    yield from [batch] if batch else []


def _marked(sources: Sources, reader: BatchReader, rows: list[int]) -> list[int]:
    """What cannot be read is left for packing to report."""
    places = list(itertools.accumulate(map(sources.rows.size.__getitem__, rows), initial=0))
    if places[-1] > _STEP:
        return rows if _is_marked(sources.source(rows[0]), allocate(_STEP)) else []
    buffer = allocate(places[-1])
    failed = set(reader.read(rows, places[:-1], buffer))
    marked, mark = [], -1
    for row, (start, end) in zip(rows, itertools.pairwise(places), strict=True):
        if mark < start:
            mark, _ = find_mark(buffer, start, len(buffer)) or (len(buffer), 0)
        if row not in failed and (mark < end or is_zlib_header(buffer.view[start:end])):
            marked.append(row)
    return marked


def _is_marked(source: Source, buffer: Span) -> bool:
    with contextlib.suppress(OSError), contextlib.closing(source.open()) as reading:
        for position in range(0, reading.size, len(buffer) - MARK_SIZE):
            size = reading.fill(buffer.view, position)
            if find_mark(buffer, 0, size - MARK_SIZE):
                return True
            if not position and is_zlib_header(buffer.view[:size]):
                return True
    return False


def _digests(sources: Sources, row: int) -> tuple[bytes, int] | None:
    """One that can be trusted to tell files apart, and the one that the archive records."""
    strong, recorded, size = hashlib.sha256(), xxhash.xxh64(), sources.rows.size[row]
    view = memoryview(bytearray(min(size, _STEP)))
    with contextlib.suppress(OSError), contextlib.closing(sources.source(row).open()) as reading:
        for position in range(0, size, _STEP):
            data = view[: reading.fill(view, position)]
            strong.update(data)
            recorded.update(data)
        if reading.size == size and not reading.has_changed():
            return strong.digest(), recorded.intdigest()
    return None
