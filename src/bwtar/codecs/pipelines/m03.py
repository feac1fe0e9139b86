"""The BWT's column as symbol counts in ever finer contexts (spec/pipelines/m03.md)."""

from bwtar.bitstream.m03_layout import SCRATCH_BYTES, TALLY_BYTES
from bwtar.codecs.bwt import Column
from bwtar.codecs.pipelines import store
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel

_LEAST_JUDGED = 1 << 16  # in shorter columns, chance blurs the count of repeats

_encode = Kernel("m03.coder.encode")
_decode = Kernel("m03.coder.decode")
_count_repeats = Kernel("m03.coder.count_repeats")


def _buffer_sizes(size: int) -> list[int]:
    """The tallies, this round's cuts, the next round's, and the scratch memory."""
    position_set = 8 * (size // 63 + 16)
    return [TALLY_BYTES * size, position_set, position_set, SCRATCH_BYTES]


def _run(kernel: Kernel, column: Column, stream: Span, work: Workspace) -> int:
    size = len(column.data)
    buffers = map(work.take, _buffer_sizes(size))
    return kernel(column.data, size, column.primary, stream, len(stream), *buffers)


def _is_noise(column: Span) -> bool:
    """Whether bytes in like contexts agree once in 256 times, give or take a sixteenth.

    Such a column is the slowest to code, and it would only grow.
    """
    size = len(column)
    return size >= _LEAST_JUDGED and abs(256 * _count_repeats(column, size) - size) < size // 16


def encode(column: Column, out: Span, parameter: int, work: Workspace) -> int | None:
    if not _is_noise(column.data):
        size = _run(_encode, column, out[: len(column.data) - 1], work)
        if size >= 0:
            return size
    return store.encode(column.data, out, parameter, work)


def decode(payload: Span, column: Column, parameter: int, work: Workspace) -> None:
    if len(payload) >= len(column.data):
        store.decode(payload, column.data, parameter, work)
    elif _run(_decode, column, payload, work) < 0:
        raise CorruptError("a block's symbol counts do not describe a sorted text")


def memory(size: int, parameter: int, encoding: bool) -> int:
    return sum(_buffer_sizes(size)) + 4096
