"""The order in which extents are written: block by block, and within a block in path order."""

import bisect
import itertools
import operator
from array import array
from collections.abc import Collection, Iterator

from bwtar.format.columns import zeros
from bwtar.format.entry import FILE, MAX_BLOCKS
from bwtar.format.rows import Rows

NO_BLOCK = MAX_BLOCKS  # a file with no data has one empty extent here


class Schedule:
    """In turn `n`, the extent `extent[n]` is written, which belongs to `row[extent[n]]`.

    The rows' extents must lie one after another. Those of the `followers` are left out.
    """

    def __init__(self, rows: Rows, followers: Collection[int]) -> None:
        self.rows = rows
        counts, numbers = rows.extent_count, range(len(rows))
        if max(counts, default=0) <= 1:
            self.row = array("I", itertools.compress(numbers, counts))
        else:
            repeated = map(itertools.repeat, numbers, counts)
            self.row = array("I", itertools.chain.from_iterable(repeated))
        self.unwritten = array("I", counts)
        for row in itertools.compress(numbers, map(operator.not_, counts)):
            if rows.kind[row] == FILE:
                rows.extents.append(NO_BLOCK, 0, 0, 0)
                self.row.append(row)
                self.unwritten[row] = 1
        by_block: dict[int, array[int]] = {block: zeros("q", 0) for block in {*rows.extents.block}}
        for extent, block in enumerate(rows.extents.block):
            by_block[block].append(extent)
        self.extent = zeros("q", 0)
        self.turns: dict[int, range] = {}  # by block, in the order in which they are taken
        for block in sorted(by_block, key=lambda block: (block != NO_BLOCK, block)):
            first, extents = len(self.extent), by_block.pop(block)
            if followers:
                extents = array("q", (each for each in extents if self.row[each] not in followers))
            self.extent.extend(extents)
            self.turns[block] = range(first, len(self.extent))

    @property
    def blocks(self) -> list[int]:
        return [block for block in self.turns if block != NO_BLOCK]

    def row_of(self, turn: int) -> int:
        return self.row[self.extent[turn]]

    def end_of_row(self, turn: int, turns: range) -> int:
        """The first of one block's `turns` that is for a later row than this one."""
        row = self.row_of(turn)
        if turn + 1 == turns.stop or self.row_of(turn + 1) != row:
            return turn + 1
        return bisect.bisect_right(self.extent, row, turn, turns.stop, key=self.row.__getitem__)

    def split(self, turns: range, size: int) -> Iterator[range]:
        """One block's turns in batches of about this size, none of which shares a row."""
        first = turns.start
        while first < turns.stop:
            end = self.end_of_row(min(first + size, turns.stop) - 1, turns)
            yield range(first, end)
            first = end
