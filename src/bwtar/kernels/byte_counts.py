"""A histogram of bytes that runs of one byte do not slow down much."""

from bwtar.native.lang import U8, U32, routine, stack
from bwtar.native.scalar import fill_bytes

_WAYS = 8  # separate tables, so that an increment seldom waits for the one before
_ROW = 256 + 16  # keeps one byte's counters in different cache sets
_CELLS = _WAYS * _ROW


@routine
def count_bytes(data: U8, size: int, counts: U32) -> None:
    """Fill the 256 `counts`."""
    partial = stack(U32, _CELLS)
    fill_bytes(partial, 0, 4 * _CELLS)
    for group in range(size // _WAYS):
        for way in range(_WAYS):
            partial[way * _ROW + data[_WAYS * group + way]] += 1
    for index in range(size & -_WAYS, size):
        partial[data[index]] += 1
    for byte in range(256):
        total = 0
        for way in range(_WAYS):
            total += partial[way * _ROW + byte]
        counts[byte] = total
