"""Starts an archive or an addition to one, and commits it only if all goes well."""

import contextlib
import io
from collections.abc import Iterator
from typing import IO

from bwtar.archive.frames.last_commit import Tail
from bwtar.archive.frames.protection import Keys, Protection
from bwtar.archive.frames.reader import FrameReader
from bwtar.archive.frames.writer import FrameWriter
from bwtar.archive.read.opened import naming
from bwtar.archive.read.reader import Reader
from bwtar.archive.write.options import PackOptions
from bwtar.archive.write.writer import Writer
from bwtar.errors import CorruptError
from bwtar.parallel.workers import Workers
from bwtar.report import Report, printable
from bwtar.storage.appending import Appending
from bwtar.storage.local import ObjectStorage
from bwtar.storage.output import ObjectOutput, Output


@contextlib.contextmanager
def committing(output: Output) -> Iterator[None]:
    try:
        yield
        output.commit()
    except BaseException:
        output.abort()
        raise


@contextlib.contextmanager
def creating(
    output: Output,
    options: PackOptions,
    workers: Workers,
    report: Report,
    protection: Protection | None = None,
    features: int = 0,
) -> Iterator[Writer]:
    """The body calls the writer's `finish`."""
    with committing(output):
        yield Writer(FrameWriter(output, protection, features), options, workers, report)


@contextlib.contextmanager
def appending(
    path: bytes,
    options: PackOptions,
    workers: Workers,
    report: Report,
    keys: Keys | None = None,
    protection: Protection | None = None,
    features: int = 0,
) -> Iterator[Writer]:
    """The body calls the writer's `finish`, unless it has added nothing.

    `protection` and `features` are for an archive that does not exist yet.
    """
    output = Appending(path, report)
    with committing(output):
        if not output.size:
            output.write(_empty_archive(protection, features))
        storage = output.storage()
        with naming(storage.name):
            earlier = _resumable(Reader(FrameReader(storage, workers, report, keys)), report)
        output.resume_at(earlier.end)
        yield Writer(FrameWriter(output, earlier=earlier.frames), options, workers, report, earlier)


def _empty_archive(protection: Protection | None, features: int) -> bytes:
    """What a kill leaves of a first addition."""
    file = io.BytesIO()
    frames = FrameWriter(ObjectOutput(file), protection, features)
    Writer(frames, PackOptions(), Workers(1), Report()).finish([])
    return file.getvalue()


@contextlib.contextmanager
def appending_to_object(
    file: IO[bytes],
    options: PackOptions,
    workers: Workers,
    report: Report,
    keys: Keys | None = None,
    protection: Protection | None = None,
    features: int = 0,
) -> Iterator[Writer]:
    """`appending` for a caller's seekable file, which it does not lock."""
    storage, earlier = ObjectStorage(file, "the archive"), None
    if storage.size:
        earlier = _resumable(Reader(FrameReader(storage, workers, report, keys)), report)
        file.seek(earlier.end)
    output = ObjectOutput(file)
    with committing(output):
        frames = FrameWriter(output, protection, features, earlier.frames if earlier else None)
        yield Writer(frames, options, workers, report, earlier)


def _resumable(earlier: Reader, report: Report) -> Reader:
    extra = earlier.storage.size - earlier.end
    if earlier.tail is Tail.FOREIGN:
        hint = "'bwtar convert' copies the members to a clean archive"
        raise CorruptError(f"{extra:,} foreign bytes follow it; not adding to it", hint)
    if earlier.tail is Tail.UNFINISHED:
        name = printable(earlier.storage.name)
        report.caution(
            "tail", f"{name}: adding drops the {extra:,} bytes of an unfinished addition"
        )
    return earlier
