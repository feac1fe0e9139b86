"""What each member costs in the archive, as far as that can be told without decoding."""

import functools
from collections.abc import Iterable

from bwtar.archive.read.opened import Opened
from bwtar.codecs.registry import pipeline_name
from bwtar.format.entry import Entry

_pipeline_name = functools.cache(pipeline_name)


class Shares:
    def __init__(self, archive: Opened) -> None:
        self._archive = archive

    def packed_size(self, entry: Entry) -> float:
        """An estimate: each block's stored size, shared out by length."""
        blocks, size = self._archive.blocks, 0.0
        for block, _, _, length in entry.extents:
            size += length * blocks[block].stored_size / blocks[block].raw_size
        return size

    def pipelines(self, entry: Entry) -> list[str]:
        blocks = self._archive.blocks
        return list({_pipeline_name(blocks[each.block].pipeline): 0 for each in entry.extents})


def usage(entries: Iterable[Entry]) -> tuple[int, int, int]:
    """The number of members, the bytes of their data, and those that deduplication saved."""
    count = size = saved = 0
    seen: set[int] = set()
    for entry in entries:
        count += 1
        if entry.extents:
            length = sum(extent.length for extent in entry.extents)
            place = entry.extents[0].block << 30 | entry.extents[0].offset
            size += length
            saved += length * (place in seen)
            seen.add(place)
    return count, size, saved
