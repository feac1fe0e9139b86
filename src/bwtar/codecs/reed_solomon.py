"""An interleaved Cauchy Reed-Solomon erasure code (parity.md, "The code").

A shard's coefficients depend on its number alone, and not on its column. So two columns' sums add
up to the sums of the column that holds the shards of both, and a writer can choose the width after
it has seen the data.
"""

import functools
import struct
from collections.abc import Iterable, Sequence

from bwtar.native.buffers import Span, allocate
from bwtar.native.cache import Kernel

MOST_ROWS = 32
_POINTS = 65503  # odd, so that the shards of one column have different points
_ORDER = 65535

_fill_field = Kernel("parity.cauchy.fill_field")
_add_bytes = Kernel("parity.cauchy.add_bytes")
_add_products = Kernel("parity.cauchy.add_products")


@functools.cache
def _field() -> Span:
    field = allocate(2 * (2 * 65536 + 16))
    _fill_field(field)
    return field


def _point(shard: int) -> int:
    return MOST_ROWS + shard % _POINTS


def _terms(points: Iterable[int]) -> bytes:
    """With scales of 1."""
    return b"".join(struct.pack("=HH", point, 0) for point in points)


def _inverse_terms(points: Sequence[int], others: Sequence[int]) -> bytes:
    """The inverse of a Cauchy matrix is its transpose, with the rows and columns scaled so."""
    logarithms, terms = _field().view.cast("H"), []
    for point in points:
        above = sum(logarithms[point ^ other] for other in others)
        below = sum(logarithms[point ^ other] for other in points if other != point)
        terms.append(struct.pack("=HH", point, (above - below) % _ORDER))
    return b"".join(terms)


class Sums:
    """The parity shards of all the data shards added so far: `rows` for each of `width` columns."""

    def __init__(self, width: int, rows: int, shard_size: int) -> None:
        self.width, self.rows, self.shard_size = width, rows, shard_size
        self._memory = allocate(width * rows * shard_size)
        self._row_terms = _terms(range(rows))

    def shard(self, column: int, row: int) -> Span:
        start = (column * self.rows + row) * self.shard_size
        return self._memory[start : start + self.shard_size]

    def add(self, shards: Span, first: int) -> None:
        """Whole shards, numbered from `first` on. A column at a time, for the cache's sake."""
        size, end = self.shard_size, first + len(shards) // self.shard_size
        for number in range(first, min(first + self.width, end)):
            members = range(number, end, self.width)
            sources = shards[(number - first) * size :], self.width * size
            terms = _terms(map(_point, members)), len(members)
            targets = self.shard(number % self.width, 0), self._row_terms, self.rows
            _add_products(*sources, *terms, *targets, size, _field())

    def fold(self, width: int) -> None:
        """Go down to fewer columns. Both widths are powers of two."""
        while self.width > width:
            self.width //= 2
            half = self.width * self.rows * self.shard_size
            _add_bytes(self._memory, self._memory[half:], half)

    def recover(self, lost: Sequence[int], stored: Sequence[tuple[int, bytes]]) -> list[Span]:
        """The `lost` shards of one column, which were not added, from as many stored rows."""
        size, count, column = self.shard_size, len(lost), lost[0] % self.width
        syndromes, found = allocate(count * size), allocate(count * size)
        for place, (row, shard) in enumerate(stored):
            syndromes.view[place * size : (place + 1) * size] = shard
            _add_bytes(syndromes[place * size :], self.shard(column, row), size)
        rows, points = [row for row, _ in stored], [_point(number) for number in lost]
        sources = syndromes, size, _inverse_terms(rows, points), count
        _add_products(*sources, found, _inverse_terms(points, rows), count, size, _field())
        return [found[place * size : (place + 1) * size] for place in range(count)]
