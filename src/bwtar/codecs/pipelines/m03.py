"""The BWT's column as symbol counts in ever finer contexts (spec/pipelines/m03.md)."""

from bwtar.codecs.bwt import Column
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel

_TALLY_BYTES = 6
_SCRATCH_BYTES = 1 << 20

_encode = Kernel("m03.encode")
_decode = Kernel("m03.decode")


def _buffer_sizes(size: int) -> list[int]:
    """The tallies, this round's cuts, the next round's, and the scratch memory."""
    position_set = 8 * (size // 63 + 16)
    return [_TALLY_BYTES * size, position_set, position_set, _SCRATCH_BYTES]


def _run(kernel: Kernel, column: Column, stream: Span, work: Workspace) -> int:
    size = len(column.data)
    buffers = map(work.take, _buffer_sizes(size))
    return kernel(column.data, size, column.primary, stream, len(stream), *buffers)


def encode(column: Column, out: Span, parameter: int, work: Workspace) -> int | None:
    size = _run(_encode, column, out, work)
    return None if size < 0 else size


def decode(payload: Span, column: Column, parameter: int, work: Workspace) -> None:
    if _run(_decode, column, payload, work) < 0:
        raise CorruptError("a block's symbol counts do not describe a sorted text")


def memory(size: int, parameter: int, encoding: bool) -> int:
    return sum(_buffer_sizes(size)) + 4096
