"""The table before each block: which bytes of which members it holds (FORMAT.md, "Tables")."""

from collections.abc import Sequence

from bwtar.errors import CorruptError
from bwtar.format.entry import FILE, Entry, Extent
from bwtar.format.row_sheets import Placement, RowSheet, pack_rows, parse_rows
from bwtar.format.rows import Rows
from bwtar.records import Record

SHARES, CONTINUED, UNFINISHED, WITHDRAWN = 1, 2, 4, 8


class Part(Record):
    """What one block holds of one file's content, with all the names that the content has.

    Each entry's stored size is the position that the content has reached. The extents are on the
    part, and not on the entries. Their `block` counts back from the table's own, which is 0.
    """

    entries: list[Entry]
    extents: tuple[Extent, ...] = ()
    state: int = 0


def pack_table(parts: Sequence[Part], method: int, placement: Placement | None = None) -> bytes:
    entries, states = [], []
    for (first, *others), extents, state in parts:
        entries += [first.placed(first.stored_size, first.link, extents), *others]
        states += [state] + [SHARES] * len(others)
    return pack_rows(RowSheet(Rows(entries), states, placement), method)


class Table(Record):
    parts: list[Part]
    placement: Placement | None

    @property
    def has_block(self) -> bool:
        return any(not extent.block for part in self.parts for extent in part.extents)


def parse_table(payload: bytes, what: str) -> Table:
    parts: list[Part] = []
    rows, states, placement = parse_rows(payload, what)
    if max(rows.extents.block, default=0) > (placement.number if placement else 0):
        raise CorruptError(f"{what} points to another block")
    for entry, state in zip(rows, states, strict=True):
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
        parts.append(Part([entry.placed(entry.stored_size, entry.link, ())], entry.extents, state))
    return Table(parts, placement)


def _same_content(entry: Entry, other: Entry) -> bool:
    return (entry.kind, entry.size, entry.form) == (other.kind, other.size, other.form)


class Assembler:
    """Joins the parts of each content, in archive order, into the entries that the index lists."""

    def __init__(self) -> None:
        self._extents: list[Extent] = []

    def add(self, part: Part, block: int) -> list[Entry]:
        """The finished entries, or none if the content goes on or is withdrawn."""
        if not part.state & CONTINUED:
            self._extents = []
        self._extents += [Extent(block - extent.block, *extent[1:]) for extent in part.extents]
        if part.state & (UNFINISHED | WITHDRAWN):
            return []
        extents = tuple(self._extents)
        return [entry.placed(entry.stored_size, entry.link, extents) for entry in part.entries]
