"""Burrows and Wheeler's own coder (spec/pipelines/bw94.md)."""

from bwtar.codecs.bwt import Column
from bwtar.errors import CorruptError
from bwtar.native.buffers import SLACK, Span, Workspace
from bwtar.native.cache import Kernel

_SCRATCH_BYTES = 128 << 10  # a segment's tokens and their bits, or two decoding tables

_encode = Kernel("recency.bw94.encode")
_decode = Kernel("recency.bw94.decode")


def encode(column: Column, out: Span, parameter: int, work: Workspace) -> int | None:
    size = _encode(column.data, len(column.data), out, len(out), work.take(_SCRATCH_BYTES))
    return None if size < 0 else size


def decode(payload: Span, column: Column, parameter: int, work: Workspace) -> None:
    if _decode(payload, len(payload), column.data, len(column.data), work.take(_SCRATCH_BYTES)):
        raise CorruptError("a bw94 block does not decode to its stated size")


def memory(size: int, parameter: int, encoding: bool) -> int:
    return _SCRATCH_BYTES + SLACK
