"""Makes an archive's new state exactly what some paths hold now."""

import contextlib
from collections.abc import Collection, Iterator

from bwtar.archive.frames.protection import Keys, Protection
from bwtar.archive.read.selection import lineage
from bwtar.archive.write import addition
from bwtar.archive.write.merge import changes_since
from bwtar.archive.write.options import PackOptions
from bwtar.archive.write.writer import Writer
from bwtar.errors import Error, UsageError
from bwtar.format.entry import ROOT
from bwtar.format.frames import HISTORY
from bwtar.format.index import SNAPSHOT
from bwtar.fs.sources import Sources
from bwtar.parallel.workers import Workers
from bwtar.report import Report, printable


@contextlib.contextmanager
def adding_state(
    path: bytes,
    options: PackOptions,
    workers: Workers,
    report: Report,
    keys: Keys | None = None,
    protection: Protection | None = None,
) -> Iterator[Writer]:
    """Opens or creates an archive of snapshots. The body calls `record`."""
    with addition.appending(path, options, workers, report, keys, protection, HISTORY) as writer:
        if not writer.frames.features & HISTORY:
            raise UsageError(
                f"{printable(path)}: a plain archive, which cannot take snapshots",
                "name a new archive for them, or update this one with 'bwtar a --update'",
            )
        yield writer


def record(writer: Writer, sources: Sources, unreadable: Collection[bytes], report: Report) -> None:
    """Commit the state. What is at or below an `unreadable` path stays as it was."""
    assert writer.earlier
    if not sources:
        reason = "nothing could be read" if report.first_failure else "there is nothing to archive"
        raise Error(f"{reason}, so no state was recorded")
    changed, absent = changes_since(writer.prepare(sources), writer.earlier)
    if unknown := set(unreadable):
        absent = [path for path in absent if unknown.isdisjoint([*lineage(path), ROOT])]
    writer.index.cause = SNAPSHOT
    writer.remove(absent)
    writer.finish(changed)
