"""One conversion. Nothing is written before all of the source has been read and found sound."""

import contextlib
import os
from collections.abc import Collection

from bwtar.archive.frames.writer import FrameWriter
from bwtar.archive.read.selection import Selection
from bwtar.archive.write.options import PackOptions
from bwtar.archive.write.transaction import committing
from bwtar.archive.write.writer import Writer
from bwtar.convert.compression import compressed
from bwtar.convert.members import Members
from bwtar.convert.sources import Incoming
from bwtar.convert.spool import Spool
from bwtar.convert.tar.writing import tar_pieces
from bwtar.convert.targets import TargetFormat
from bwtar.errors import Error
from bwtar.parallel.workers import Workers
from bwtar.report import Report, printable
from bwtar.storage.atomic_file import NewFile
from bwtar.storage.output import Output


def convert(
    incoming: Incoming,
    output: Output,
    target: TargetFormat,
    options: PackOptions,
    workers: Workers,
    report: Report,
    exclude: Collection[bytes] = (),
) -> None:
    """Commits the output, or aborts it."""
    with committing(output), contextlib.closing(Spool(_spool_folder(output))) as spool:
        members = Members(spool, Selection(None, exclude), report)
        incoming.read_into(members, workers, report)
        _stop_on_failure(output, report)
        if target.is_tar:
            pieces = tar_pieces(members.take(), report)
            for piece in compressed(pieces, target.compression) if target.compression else pieces:
                output.write(piece)
        else:
            Writer(FrameWriter(output), options, workers, report).finish([*members.take()])
        _stop_on_failure(output, report)


def _spool_folder(output: Output) -> str | None:
    """Beside a file, as the system's temporary folder is often small, or in memory."""
    is_file = isinstance(output, NewFile)
    return os.path.dirname(os.path.realpath(os.fsdecode(output.name))) if is_file else None


def _stop_on_failure(output: Output, report: Report) -> None:
    if report.first_failure:
        raise Error(
            f"{printable(output.name)}: not written, because of the errors above",
            "'bwtar x' extracts every member that is intact",
        )
