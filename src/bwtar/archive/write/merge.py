"""What an addition changes in the archive that it adds to."""

from collections.abc import Iterable, Iterator, Mapping

from bwtar.archive.read.reader import Reader
from bwtar.archive.read.selection import lineage
from bwtar.format.entry import FOLDER, Entry
from bwtar.fs.source import Source
from bwtar.report import Report, printable


def parents_of(paths: Iterable[bytes]) -> set[bytes]:
    parents: set[bytes] = set()
    for path in paths:
        while (path := path.rpartition(b"/")[0]) and path not in parents:
            parents.add(path)
    return parents


def surviving(earlier: Reader, added: Mapping[bytes, Entry], report: Report) -> Iterator[Entry]:
    """The earlier entries that can still stand in one tree with the added ones."""
    parents = parents_of(added)
    for entry in earlier.entries():
        if entry.path in added:
            continue
        above = next((added[path] for path in lineage(entry.path) if path in added), None)
        if (above and above.kind != FOLDER) or (entry.kind != FOLDER and entry.path in parents):
            report.note(f"{printable(entry.path)}: replaced, as a file and a folder changed places")
        else:
            yield entry


def changed_sources(sources: Iterable[Source], earlier: Reader, latest: int | None) -> list[Source]:
    """Those whose metadata differs from the archive's, with every hard link to them.

    A time that was clamped to `latest` can hide a change, so it counts as one.
    """
    ordered = sorted(sources, key=lambda source: source.entry.path)
    links: dict[object, list[int]] = {}
    changed: set[object] = set()
    for source in ordered:
        entry = earlier.find(source.entry.path)
        unsure = not source.repeatable or source.entry.mtime_ns == latest
        if entry is None or unsure or _metadata(entry) != _metadata(source.entry):
            changed.add(source.inode or source.entry.path)
        elif source.inode:
            links.setdefault(source.inode, []).append(entry.link)
    for inode, numbers in links.items():
        if len(numbers) > 1 and (0 in numbers or len(set(numbers)) > 1):  # linked since then
            changed.add(inode)
    return [source for source in ordered if (source.inode or source.entry.path) in changed]


def _metadata(entry: Entry) -> Entry:
    return entry.placed(entry.size, 0, ())
