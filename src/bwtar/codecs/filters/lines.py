"""Joins lines that are wrapped at one width, as DNA and base64 are (spec/filters/lines.md).

Such a line's ending breaks every context that crosses it, and hides repeats that are wrapped in
other places.
"""

import collections

from bwtar.codecs import sampling
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel
from bwtar.native.copying import copy_into

_UNCHANGED, _LF, _CRLF = b"\0", b"\1", b"\2"  # the side data: the length of a line's ending
_NARROWEST = 32
_SAMPLE, _SLICE = 32 << 10, 8 << 10
_MARGIN = 99  # percent; bacterial genomes come to 95, and base64 to 97

_unwrap = Kernel("filters.lines.unwrap")
_wrap = Kernel("filters.lines.wrap")


def gains(data: Span, work: Workspace) -> bool:
    """Whether half of a sample is lines of one length, and it codes better with them joined."""
    with work.scope():
        sample = sampling.sample(data, _SAMPLE, _SLICE, work)
        [(length, count)] = collections.Counter(map(len, bytes(sample).split(b"\n"))).most_common(1)
        if length < _NARROWEST or count < 3 or 2 * count * length < len(sample):
            return False
        joined = work.take(len(sample))
        size, _ = encode(sample, joined, work)
        return 100 * sampling.cost(joined[:size], work) < _MARGIN * sampling.cost(sample, work)


def encode(data: Span, out: Span, work: Workspace) -> tuple[int, bytes]:
    with work.scope():
        sample = bytes(sampling.sample(data, _SAMPLE, _SLICE, work))
    side = _CRLF if 2 * sample.count(b"\r\n") > sample.count(b"\n") else _LF
    size = _unwrap(data, len(data), out, side[0])
    return (size, side) if size >= 0 else (len(copy_into(out, data)), _UNCHANGED)


def decode(filtered: Span, side: bytes, data: Span, work: Workspace) -> None:
    if side == _UNCHANGED and len(filtered) == len(data):
        copy_into(data, filtered)
    elif side not in (_LF, _CRLF) or _wrap(filtered, len(filtered), data, len(data), side[0]) < 0:
        raise CorruptError("a block's joined lines are damaged")
