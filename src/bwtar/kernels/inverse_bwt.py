"""The inverse Burrows-Wheeler transform (spec/pipelines/bwt.md).

Each row gets a link to the row of the suffix that starts one byte earlier or, in a long block, two.
Following a link waits for memory, so many chains are followed at once, each backwards through one
stride of the text. Whatever the column holds, every link names a row from 0 to `size`.
"""

from bwtar.kernels.byte_counts import count_bytes
from bwtar.native.lang import I64, U8, U16, U32, cast, inline, kernel, routine, stack
from bwtar.native.scalar import copy_bytes, prefetch, unlikely

# The rows that start with the same two bytes are cut into pieces, and a two-byte link is a piece
# and an offset in it. The piece's entry holds the two bytes, and what turns the link into a row.
_PIECE_BITS = 15

# The tables of two-byte links, in 32-bit cells. Links are made from both ends of the column towards
# the middle, and each half has its own counters: the next row for a byte, and link for a pair.
_HALF = 256 + 256 * 256
_PIECES = 2 * _HALF

# Chains lie a power of two apart, where they would evict each other: they write to a tile first.
_TILE = 256
_TILE_ROW = _TILE + 64
_MAX_GROUP = 64
_TILE_BYTES = _MAX_GROUP * _TILE_ROW


@routine
def _find_first_rows(column: U8, size: int, first_rows: U32) -> None:
    """The first row that starts with each byte and, as entry 256, the number of rows."""
    count_bytes(column, size, first_rows)
    row = 1
    for byte in range(257):
        first_rows[byte], row = row, row + first_rows[byte]


@inline
def _walk_tile(
    links: U32, pieces: I64, width: int, rows: U32, chains: int, length: int, tile: U8
) -> None:
    for step in range(length // width):
        out = tile + length - width * (step + 1)
        for chain in range(chains):
            link = links[rows[chain]]
            if width == 1:
                row = link >> 8
                out[chain * _TILE_ROW] = link
            else:
                piece = pieces[link >> _PIECE_BITS]
                row = link + (piece >> 16)
                cast(U16, out + chain * _TILE_ROW)[0] = piece
            rows[chain] = row
            prefetch(links + row)


@inline
def _walk(links: U32, pieces: I64, width: int, ends: U32, stride: int, text: U8, size: int) -> None:
    """Fill `text`, `width` bytes at a step, from the rows at the `ends` of its strides."""
    rows, tile = stack(U32, _MAX_GROUP), stack(U8, _TILE_BYTES)
    last = (size - 1) // stride
    copy_bytes(rows, ends, 4 * (last + 1))
    last_length = size - last * stride
    offset = min(size, stride)
    while offset:
        # The last chain is the shortest. It joins when the others have as much left.
        chains = last + (offset <= last_length)
        length = min(_TILE, offset - (last_length if chains == last else 0))
        offset -= length
        _walk_tile(links, pieces, width, rows, chains, length, tile)
        for chain in range(chains):
            copy_bytes(text + chain * stride + offset, tile + chain * _TILE_ROW, length)


@kernel
def invert_short(data: U8, size: int, primary: int, ends: U32, stride: int, links: U32) -> int:
    """Turn a column of at most 64 strides and under 16 MiB into its text, a byte at a step."""
    next_rows = stack(U32, 257)
    _find_first_rows(data, size, next_rows)
    for index in range(size):
        byte = data[index]
        links[index + (index >= primary)] = next_rows[byte] << 8 | byte
        next_rows[byte] += 1
    links[primary] = 0
    _walk(links, cast(I64, links), 1, ends, stride, data, size)
    return 0


@kernel
def plan_pairs(column: U8, size: int, primary: int, tables: U32) -> int:
    """Fill the tables for `link_pairs` and `walk_pairs`. Returns the row of the last byte."""
    first_rows, pair_rows, counts = stack(U32, 257), stack(U32, 256), stack(U32, 256)
    _find_first_rows(column, size, first_rows)
    upward, downward, pieces = tables, tables + _HALF, cast(I64, tables + _PIECES)
    copy_bytes(upward, first_rows, 4 * 256)
    copy_bytes(downward, first_rows + 1, 4 * 256)
    copy_bytes(pair_rows, first_rows, 4 * 256)
    pair_rows[column[0]] += 1  # the last byte starts no pair
    used = 0
    for second in range(256):
        start, end = first_rows[second], first_rows[second + 1]
        start, end = start - (start > primary), end - (end > primary)
        count_bytes(column + start, end - start, counts)
        for first in range(256):
            pair, link = second << 8 | first, used << _PIECE_BITS
            upward[256 + pair], downward[256 + pair] = link, link + counts[first]
            while used << _PIECE_BITS < link + counts[first]:
                pieces[used] = pair_rows[first] - link << 16 | pair
                used += 1
            pair_rows[first] += counts[first]
    return first_rows[column[0]]


@inline
def _count_off(counter: U32, downward: bool) -> int:
    value = counter[0] - downward
    counter[0] = value + (not downward)
    return value


@inline
def _link_half(
    column: U8, size: int, primary: int, counters: U32, links: U32, downward: bool
) -> None:
    for step in range(size + downward >> 1):
        index = size - 1 - step if downward else step
        second = column[index]
        row = _count_off(counters + second, downward)
        link = 0
        if not unlikely(row == primary):
            first = column[row - (row > primary)]
            link = _count_off(counters + 256 + (second << 8 | first), downward)
        links[index + (index >= primary)] = link


@kernel
def link_pairs(column: U8, size: int, primary: int, tables: U32, links: U32, half: int) -> int:
    """Make the two-byte links of the column's first (0) or second (1) half."""
    if half:
        _link_half(column, size, primary, tables + _HALF, links, True)
    else:
        _link_half(column, size, primary, tables, links, False)
        links[primary] = 0
    return 0


@kernel
def walk_pairs(links: U32, tables: U32, ends: U32, stride: int, text: U8, size: int) -> int:
    """Fill a text of even size and at most 64 strides."""
    _walk(links, cast(I64, tables + _PIECES), 2, ends, stride, text, size)
    return 0
