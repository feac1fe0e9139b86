"""Wavelet-tree run lengths as Elias gamma codes (spec/pipelines/wzip.md)."""

from bwtar.codecs.wavelet_sizes import RUN_CELLS, SEGMENT
from bwtar.kernels.wavelet_tree import FAILED, read_column, split_segment
from bwtar.native.lang import I64, U8, U32, cast, inline, kernel, stack
from bwtar.native.scalar import bit_length, copy_bytes, shift_right, trailing_zeros, unlikely

_TOO_MANY_ZEROS = 17
_TOO_LONG = 1 << _TOO_MANY_ZEROS

Reader = tuple[U8, int, I64]  # the stream, its length in bits, and the position


@inline
def peek_bits(stream: U8, position: int) -> int:
    """At least 57 bits. Those past the end of the stream are junk."""
    return shift_right(cast(I64, stream + (position >> 3))[0], position & 7)


@inline
def read_gamma(reader: Reader) -> int:
    """The next run length. One that is damaged or cut short comes back too long for any vector."""
    stream, end, position = reader
    bits = peek_bits(stream, position[0])
    zeros = trailing_zeros(bits | _TOO_LONG)
    following = position[0] + 2 * zeros + 1
    if unlikely(following > end):
        return _TOO_LONG
    position[0] = following
    return 1 << zeros | bits >> zeros + 1 & (1 << zeros) - 1


@inline
def start_reader(stream: U8, size: int, position: I64) -> Reader:
    position[0] = 0
    return stream, 8 * size, position


@inline
def is_finished(reader: Reader) -> bool:
    """Whether only the zeros that fill the last byte are left."""
    stream, end, position = reader
    left = end - position[0]
    return left < 8 and peek_bits(stream, position[0]) & (1 << left) - 1 == 0


@kernel
def encode(column: U8, size: int, out: U8, room: int, runs: U32) -> int:
    """Returns the stream's size, or `FAILED` if it does not fit."""
    staged = cast(U8, runs + RUN_CELLS)  # whole words may be written here, unlike in `out`
    written, pending, pending_bits = 0, 0, 0
    for offset in range(0, size, SEGMENT):
        filled = 0
        for index in range(split_segment(column + offset, min(SEGMENT, size - offset), runs)):
            zeros = bit_length(runs[index]) - 1
            pending |= (2 * (runs[index] ^ 1 << zeros) + 1) << zeros + pending_bits
            pending_bits += 2 * zeros + 1
            cast(I64, staged + filled)[0] = pending
            filled += pending_bits >> 3
            pending, pending_bits = pending >> (pending_bits & ~7), pending_bits & 7
        if written + filled + (pending_bits > 0) > room:
            return FAILED
        copy_bytes(out + written, staged, filled)
        written += filled
    if pending_bits:
        out[written] = pending
    return written + (pending_bits > 0)


@kernel
def decode(stream: U8, stream_size: int, column: U8, size: int, runs: U32) -> int:
    reader = start_reader(stream, stream_size, stack(I64, 1))
    is_whole = read_column(read_gamma, reader, column, size, runs)
    return 0 if is_whole and is_finished(reader) else FAILED
