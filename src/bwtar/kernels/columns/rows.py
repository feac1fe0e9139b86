"""Picks rows out of columns, and turns them into what a sheet stores (FORMAT.md, "Entries")."""

from bwtar.native.lang import I64, U8, U32, inline, kernel
from bwtar.native.scalar import copy_bytes


@kernel
def name_sizes(name_at: I64, order: I64, count: int, more: int, out: I64) -> int:
    for place in range(count):
        out[place] = name_at[order[place] + 1] - name_at[order[place]] + more
    return 0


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
    return number << 1 ^ number >> 63


@inline
def _common_start(path: U8, other: U8) -> int:
    common = 0
    while path[common] and path[common] == other[common]:
        common += 1
    return common


@kernel
def front_code(
    names: U8, name_at: I64, seconds: I64, count: int, shared: U32, suffixes: U8, steps: I64
) -> int:
    """Each path and time against the one before. Returns the size of the suffixes.

    That is at most the size of the names.
    """
    size = 0
    for row in range(count):
        steps[row] = _folded(seconds[row] - (seconds[row - 1] if row else 0))
        path = names + name_at[row]
        common = _common_start(path, names + name_at[row - 1]) if row else 0
        shared[row], length = common, name_at[row + 1] - name_at[row] - common
        copy_bytes(suffixes + size, path + common, length)
        size += length
    return size


@kernel
def mark_prefixes(names: U8, name_at: I64, order: I64, count: int, marks: U8) -> int:
    """Marks each path with which the next one begins."""
    for place in range(count - 1):
        path, following = names + name_at[order[place]], names + name_at[order[place + 1]]
        marks[place] = not path[_common_start(path, following)]
    return 0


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
