"""Content-defined chunking with a gear hash, and the table in which chunks are looked up."""

import hashlib

from bwtar.native.lang import U8, U32, kernel

# Random numbers, one for each byte. Other numbers would cut elsewhere, and so match no older chunk.
_GEAR = U32(int.from_bytes(hashlib.sha256(bytes([byte])).digest()[:4]) for byte in range(256))
_WINDOW = 32  # the bytes that the hash depends on, as each step shifts it by one
_CUT_BITS = 10
_GRAIN_BITS = 3


@kernel
def find_cuts(data: U8, size: int, least: int, most: int, ends: U32, grains: U8) -> int:
    """Where each whole chunk ends, and the coarsest grain at which one ends there too."""
    count = start = 0
    while start + least <= size:
        stop = min(start + most, size)
        position, value = start + least - _WINDOW, 0
        while position < start + least:
            value = (value >> 1) + _GEAR[data[position]]
            position += 1
        while value & ((1 << _CUT_BITS) - 1) and position < stop:
            value = (value >> 1) + _GEAR[data[position]]
            position += 1
        if value & ((1 << _CUT_BITS) - 1) and position < start + most:
            break
        ends[count] = start = position
        grains[count] = (value & ((1 << _CUT_BITS + _GRAIN_BITS) - 1) == 0) + (
            value & ((1 << _CUT_BITS + 2 * _GRAIN_BITS) - 1) == 0
        )
        count += 1
    return count


@kernel
def fill_slots(digests: U32, count: int, words: int, slots: U32, mask: int) -> int:
    """Put each number, plus 1, in the first free slot from its digest's first word on."""
    for number in range(count):
        slot = digests[number * words] & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = number + 1
    return 0
