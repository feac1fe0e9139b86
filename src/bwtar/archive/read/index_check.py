"""Compares the index with the tables and blocks that came before it in the stream."""

from bwtar.archive.frames.scan import Frame
from bwtar.errors import CorruptError
from bwtar.format import index
from bwtar.format.blocks import BlockInfo
from bwtar.format.entry import Entry

_HALF = 30  # two hashes of this many bits make one small integer


def _signature(entry: Entry) -> int:
    mask = (1 << _HALF) - 1
    return (hash(entry._replace(extents=())) & mask) << _HALF | hash(entry.extents) & mask


class Audit:
    """Keeps two hashes for each member. Once the stream is `damaged`, block numbers are unsure."""

    def __init__(self, blocks: list[BlockInfo]) -> None:
        self.damaged = False
        self._blocks = blocks
        self._members: dict[int, int | None] = {}  # None: already known to be lost
        self._pages: list[index.PageInfo] = []
        self._last_path = b""
        self._root: tuple[int, int] | None = None

    def saw(self, entries: list[Entry], whole: bool) -> None:
        for entry in entries:
            self._members[hash(entry.path)] = _signature(entry) if whole else None

    def read_page(self, frame: Frame) -> list[Entry]:
        entries = index.parse_page(frame.payload, f"the index page at byte {frame.offset:,}")
        in_order = not self._pages or self._last_path < entries[0].path
        self._pages.append(
            index.PageInfo(entries[0].path, frame.offset, frame.header.size, len(entries))
        )
        self._last_path = entries[-1].path
        if not in_order and not self.damaged:
            raise CorruptError(f"the index page at byte {frame.offset:,} is out of order")
        return entries

    def is_missing(self, entry: Entry) -> bool:
        """Whether no table had the entry as the index has it. True only once for a path."""
        seen = self._members.get(hash(entry.path), 0)
        if seen is None or not (seen ^ _signature(entry)) >> (_HALF if self.damaged else 0):
            return False
        self._members[hash(entry.path)] = None
        return True

    def check_root(self, frame: Frame) -> None:
        pages, self._pages = self._pages, []
        self._root = frame.offset, frame.header.size
        root = index.parse_root(frame.payload, frame.offset)
        if not self.damaged and (root.pages != pages or root.blocks != self._blocks):
            raise CorruptError(f"the index root at byte {frame.offset:,} does not match the frames")

    def check_trailer(self, frame: Frame) -> None:
        root, self._root, self._pages = self._root, None, []
        if not self.damaged and index.parse_trailer(frame.payload, frame.offset)[:2] != root:
            raise CorruptError(f"the trailer at byte {frame.offset:,} does not point to the index")
