"""Picks rows out of columns, and turns them into what a sheet stores (FORMAT.md, "Entries")."""

from bwtar.native.lang import I64, U8, U16, U32, cast, inline, kernel
from bwtar.native.scalar import copy_bytes


@kernel
def gather(column: U8, width: int, order: I64, count: int, out: U8) -> int:
    for place in range(count):
        if width == 8:
            cast(I64, out)[place] = cast(I64, column)[order[place]]
        elif width == 4:
            cast(U32, out)[place] = cast(U32, column)[order[place]]
        elif width == 2:
            cast(U16, out)[place] = cast(U16, column)[order[place]]
        else:
            out[place] = column[order[place]]
    return count


@kernel
def gather_names(
    names: U8, name_at: I64, order: I64, count: int, ends: I64, base: int, out: U8, room: int
) -> int:
    """Returns the names' size, and copies them if that fits `room`. `ends` count from `base`."""
    size = 0
    for place in range(count):
        start = name_at[order[place]]
        length = name_at[order[place] + 1] - start
        if size + length <= room:
            copy_bytes(out + size, names + start, length)
        size += length
        ends[place] = base + size
    return size


@inline
def _folded(number: int) -> int:
    return 2 * number if number >= 0 else 2 * ~number + 1


@kernel
def front_code(names: U8, name_at: I64, count: int, shared: U32, suffixes: U8) -> int:
    """Returns the size of the suffixes, which is at most that of the names."""
    size = 0
    for row in range(count):
        path, common = names + name_at[row], 0
        if row:
            before = names + name_at[row - 1]
            while path[common] and path[common] == before[common]:
                common += 1
        shared[row], length = common, name_at[row + 1] - name_at[row] - common
        copy_bytes(suffixes + size, path + common, length)
        size += length
    return size


@kernel
def code_extents(
    sizes: I64,
    counts: U32,
    rows: int,
    blocks: U32,
    places: U32,
    starts: I64,
    lengths: U32,
    first_block: int,
    block_ends: U32,
    offsets: I64,
    gaps: I64,
    rests: I64,
) -> int:
    """Each number is counted from what is usual, so that plain files give zeros.

    `block_ends` has a zero for each block from `first_block` on.
    """
    extent = 0
    for row in range(rows):
        position = 0
        for _ in range(counts[row]):
            block = blocks[extent] - first_block
            offsets[extent] = _folded(places[extent] - block_ends[block])
            block_ends[block] = places[extent] + lengths[extent]
            gaps[extent] = starts[extent] - position
            position = starts[extent] + lengths[extent]
            rests[extent] = sizes[row] - position
            extent += 1
    return extent
