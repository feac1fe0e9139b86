"""The hash table that all contexts share. A bucket is one cache line, of four slots.

A slot is a 16-bit check and 14 cells: the histories of one group of the tree's nodes, in one
context. In the root's group the first two cells hold instead the context's last symbol, and the
history of whether its symbols repeated.
"""

from bwtar.bitstream.cm_layout import BUCKET_BYTES, CONTEXTS
from bwtar.kernels.mixing.hashing import scatter
from bwtar.native.lang import I64, U8, U16, cast, inline
from bwtar.native.scalar import high_product, prefetch, trailing_zeros, wrapping_add
from bwtar.native.vector import U8x16, Vector, load, mask_bits, splat, store

FIRST_CELL, CELLS = 2, 14
REPEATS, LAST_SYMBOL, FIRST_ROOT_CELL = range(FIRST_CELL, FIRST_CELL + 3)
_SLOT_BYTES = FIRST_CELL + CELLS
_CHECK_LANES = 0x01010101

Table = tuple[U8, int]  # the buckets, and their number


class _Bucket(Vector, bits=16, lanes=BUCKET_BYTES // 2): ...


@inline
def request(table: Table, keys: I64, node: int, hashes: I64) -> None:
    """Work out each context's hash for the group at `node`, and start to fetch its bucket."""
    for context in range(CONTEXTS):
        hashes[context] = scatter(wrapping_add(keys[context], 256 * context + node))
        prefetch(table[0] + high_product(hashes[context], table[1]) * BUCKET_BYTES)


@inline
def _use(bucket: U8, place: int) -> int:
    return bucket[place + FIRST_CELL] * BUCKET_BYTES + place


@inline
def find(table: Table, hashes: I64, slots: I64) -> None:
    """Give each context its slot's offset. One that has none takes the least used in its bucket."""
    for context in range(CONTEXTS):
        start = high_product(hashes[context], table[1]) * BUCKET_BYTES
        bucket, check = table[0] + start, hashes[context] >> 16 & 0xFFFF
        found = mask_bits(load(_Bucket, bucket) == check) & _CHECK_LANES
        if found:
            place = 2 * trailing_zeros(found)
        else:
            place = min(_use(bucket, 0), _use(bucket, _SLOT_BYTES))
            place = min(place, _use(bucket, 2 * _SLOT_BYTES), _use(bucket, 3 * _SLOT_BYTES))
            place &= BUCKET_BYTES - 1
            store(bucket + place, splat(U8x16, 0))
            cast(U16, bucket + place)[0] = check
        slots[context] = start + place
