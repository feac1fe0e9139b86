"""Move-to-front and its variants; the parameter is the rule (spec/pipelines/mtf.md)."""

from bwtar.codecs import adaptive
from bwtar.codecs.bwt import Column
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel

_encode = Kernel("recency.mtf.encode")
_decode = Kernel("recency.mtf.decode")


def encode(column: Column, out: Span, parameter: int, work: Workspace) -> int | None:
    return adaptive.encode(_encode, column.data, out, work, parameter)


def decode(payload: Span, column: Column, parameter: int, work: Workspace) -> None:
    adaptive.decode(_decode, payload, column.data, work, parameter)


def memory(size: int, parameter: int, encoding: bool) -> int:
    return adaptive.MODEL_BYTES
