"""The table before each block: which bytes of which members it holds (FORMAT.md, "Tables")."""

from collections.abc import Sequence
from typing import NamedTuple

from bwtar.errors import CorruptError
from bwtar.format.entry import FILE, Entry, Extent
from bwtar.format.rows import pack_rows, parse_rows

SHARES, CONTINUED, UNFINISHED, WITHDRAWN = 1, 2, 4, 8


class Part(NamedTuple):
    """What one block holds of one file's content, with all the names that the content has.

    Each entry's size is the position that the content has reached. The extents are on the part,
    with block number 0, and not on the entries.
    """

    entries: list[Entry]
    extents: tuple[Extent, ...] = ()
    state: int = 0


def pack_table(parts: Sequence[Part], method: int) -> bytes:
    entries, states = [], []
    for (first, *others), extents, state in parts:
        entries += [first.placed(first.size, first.link, extents), *others]
        states += [state] + [SHARES] * len(others)
    return pack_rows(entries, states, method)


def parse_table(payload: bytes, what: str) -> list[Part]:
    parts: list[Part] = []
    for entry, state in zip(*parse_rows(payload, what), strict=True):
        if state & SHARES:
            first = parts[-1].entries[0] if parts else None
            if state != SHARES or entry.extents or not first or not _same_content(entry, first):
                raise CorruptError(f"{what} has a name that shares nothing")
            parts[-1].entries.append(entry)
            continue
        misplaced = parts and (state & CONTINUED or parts[-1].state & UNFINISHED)
        contradictory = state & UNFINISHED and state & WITHDRAWN
        if misplaced or contradictory or (state and entry.kind != FILE):
            raise CorruptError(f"{what} has a row in an impossible state")
        if any(extent.block for extent in entry.extents):
            raise CorruptError(f"{what} points to another block")
        parts.append(Part([entry.placed(entry.size, entry.link, ())], entry.extents, state))
    return parts


def _same_content(entry: Entry, other: Entry) -> bool:
    return entry.kind == other.kind and entry.size == other.size


class Assembler:
    """Joins the parts of each content, in archive order, into the entries that the index lists."""

    def __init__(self) -> None:
        self._extents: list[Extent] = []

    def add(self, part: Part, block: int) -> list[Entry]:
        """The finished entries, or none if the content goes on or is withdrawn."""
        if not part.state & CONTINUED:
            self._extents = []
        self._extents += [Extent(block, *extent[1:]) for extent in part.extents]
        if part.state & (UNFINISHED | WITHDRAWN):
            return []
        extents = tuple(self._extents)
        return [entry.placed(entry.size, entry.link, extents) for entry in part.entries]
