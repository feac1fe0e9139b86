"""Starts an archive, and commits it only if all goes well."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from bwtar.archive.frames.protection import Protection
from bwtar.archive.frames.writer import FrameWriter
from bwtar.archive.write.options import PackOptions
from bwtar.archive.write.writer import Writer
from bwtar.errors import UsageError
from bwtar.parallel.workers import Workers
from bwtar.report import Report
from bwtar.storage.output import Output

if TYPE_CHECKING:
    from bwtar.archive.read.reader import Reader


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
        yield Writer(frame_writer(output, options, protection, features), options, workers, report)


def frame_writer(
    output: Output,
    options: PackOptions,
    protection: Protection | None,
    features: int,
    earlier: "Reader | None" = None,
) -> FrameWriter:
    guard = earlier.frames if earlier else protection
    if guard and guard.is_encrypted and options.latest_time is not None:
        raise UsageError("an encrypted archive cannot be reproducible", "leave out --reproducible")
    return FrameWriter(output, protection, features, earlier.frames if earlier else None)
