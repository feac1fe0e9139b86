"""Weighted frequency count (spec/pipelines/wfc.md)."""

from bwtar.codecs import adaptive
from bwtar.codecs.bwt import Column
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel

_encode = Kernel("recency.wfc.encode")
_decode = Kernel("recency.wfc.decode")


def encode(column: Column, out: Span, parameter: int, work: Workspace) -> int | None:
    return adaptive.encode(_encode, column.data, out, work)


def decode(payload: Span, column: Column, parameter: int, work: Workspace) -> None:
    adaptive.decode(_decode, payload, column.data, work)


def memory(size: int, parameter: int, encoding: bool) -> int:
    return adaptive.MODEL_BYTES
