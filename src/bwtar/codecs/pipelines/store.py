"""The payload is the data."""

from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace


def encode(data: Span, out: Span, parameter: int, work: Workspace) -> int | None:
    if len(data) > len(out):
        return None
    out.view[: len(data)] = data.view
    return len(data)


def decode(payload: Span, data: Span, parameter: int, work: Workspace) -> None:
    if len(payload) != len(data):
        raise CorruptError("a stored block has the wrong length")
    data.view[:] = payload.view


def memory(size: int, parameter: int, encoding: bool) -> int:
    return 0
