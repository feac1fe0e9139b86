"""Which files an update takes."""

from bwtar.archive.read.reader import Reader
from bwtar.format.entry import Entry
from bwtar.fs.sources import Sources


def changed_sources(sources: Sources, earlier: Reader, latest: int | None) -> Sources:
    """Those whose metadata differs from the archive's, with every hard link to them.

    A time that was clamped to `latest` can hide a change, so it counts as one.
    """
    rows, unsure = sources.rows, sources.unscanned()
    keys = [-family or row for row, family in enumerate(sources.family)]
    changed: set[int] = set()
    links: dict[int, set[int]] = {}  # the stored numbers of each file's names, and the reverse
    files: dict[int, set[int]] = {}
    for row, key in enumerate(keys):
        found = rows.entry(row)
        stored = earlier.find(found.path)
        if not stored or row in unsure or found.mtime_ns == latest or _metadata(stored) != found:
            changed.add(key)
        elif key < 0:
            links.setdefault(key, set()).add(stored.link or ~row)
            files.setdefault(stored.link or ~row, set()).add(key)
        elif stored.link:
            changed.add(key)
    changed.update(key for key, numbers in links.items() if len(numbers) > 1)  # joined since then
    changed.update(*(each for each in files.values() if len(each) > 1))  # or parted
    return sources.select([row for row, key in enumerate(keys) if key in changed])


def _metadata(entry: Entry) -> Entry:
    return entry._replace(link=0, extents=(), form=None)
