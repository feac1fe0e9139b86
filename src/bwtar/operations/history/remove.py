"""Deletes members, by an addition that says so."""

from bwtar.archive.read.selection import Selection
from bwtar.archive.write.writer import Writer
from bwtar.format.index import DELETION
from bwtar.report import Report


def remove(writer: Writer, selection: Selection, report: Report) -> int:
    """Commit the removal of the selected members, if there are any. Returns their number."""
    assert writer.earlier
    paths = [path for rows in writer.earlier.pages(selection) for path in rows.paths()]
    selection.report_unmatched(report)
    if paths:
        writer.index.cause = DELETION
        writer.remove(paths)
        writer.finish()
    return len(paths)
