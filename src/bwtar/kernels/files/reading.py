"""Reads whole files into a buffer, or compares them with it."""

from bwtar.bitstream.file_records import SIZE, VERSION
from bwtar.kernels.files.catalogue import NO_PATH, PATH_ROOM, find_path, version
from bwtar.native.lang import I64, U8, inline, kernel, stack
from bwtar.native.scalar import trailing_zeros
from bwtar.native.system import (
    AT_FDCWD,
    CLOSE,
    FSTAT,
    O_NOCTTY,
    O_NOFOLLOW,
    O_NONBLOCK,
    PREAD64,
    open_at,
    pointer_at,
    system_call,
)
from bwtar.native.vector import U8x64, load, mask_bits

_STAT_WORDS, _INODE, _SIZE, _MODIFIED, _CHANGED = 18, 1, 6, 11, 13  # the same on both machines


@inline
def _are_equal(left: U8, right: U8, size: int) -> bool:
    for done in range(0, size, 64):
        differences = mask_bits(load(U8x64, left + done) != load(U8x64, right + done))
        if differences:
            return done + trailing_zeros(differences) >= size
    return True


@inline
def _take(file: int, size: int, place: U8, spare: U8, spare_size: int) -> bool:
    done = 0
    while done < size:
        wanted = min(size - done, spare_size) if spare_size else size - done
        length = system_call(PREAD64, file, spare if spare_size else place + done, wanted, done)
        if length <= 0 or (spare_size and not _are_equal(spare, place + done, length)):
            return False
        done += length
    return True


@kernel
def read_files(
    catalogue: I64,
    rows: I64,
    places: I64,
    count: int,
    buffer: U8,
    spare: U8,
    spare_size: int,
    left: U8,
) -> int:
    """With a `spare` buffer it compares. It clears `left` for each file that is as it should be.

    Returns how many are left.
    """
    path, status, failures = stack(U8, PATH_ROOM), stack(I64, _STAT_WORDS), count
    for number in range(count):
        row = rows[number]
        follows = find_path(catalogue, row, path)
        if follows == NO_PATH:
            continue
        # If something else has taken the file's place, it is neither followed nor waited for.
        file = open_at(AT_FDCWD, path, O_NONBLOCK | O_NOCTTY | (0 if follows else O_NOFOLLOW), 0)
        if file < 0:
            continue
        size = pointer_at(I64, catalogue[SIZE])[row]
        if _take(file, size, buffer + places[number], spare, spare_size) and not system_call(
            FSTAT, file, status
        ):
            found = version(
                status[_INODE],
                status[_SIZE],
                status[_MODIFIED],
                status[_MODIFIED + 1],
                status[_CHANGED],
                status[_CHANGED + 1],
            )
            left[number] = found != pointer_at(I64, catalogue[VERSION])[row]
            failures -= not left[number]
        system_call(CLOSE, file)
    return failures
