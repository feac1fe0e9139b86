"""Residuals of samples, and records split into lanes (spec/filters/delta.md)."""

import itertools
from array import array
from typing import NamedTuple

from bwtar import varint
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel

WEIGHT_ONE = 256
MAX_WEIGHT = 32767
BIG_ENDIAN, SIGNED = 1, 2
_MAX_WIDTH = 4
MAX_TAPS = 8
_MAX_DISTANCE = 65535

_predict = Kernel("delta.predict")
_transpose = Kernel("delta.transpose")


class Layout(NamedTuple):
    """How a block's bytes form samples and records, and how the samples are predicted."""

    lanes: int = 1  # the bytes in a record
    width: int = 1  # the bytes in a sample
    head: int = 0  # the bytes before the first sample
    style: int = 0  # BIG_ENDIAN and SIGNED
    taps: tuple[tuple[int, int], ...] = ()  # distance in samples, and weight

    @property
    def reach(self) -> int:
        """How many samples back the prediction looks."""
        return max((distance for distance, _ in self.taps), default=0)

    def pack(self) -> bytes:
        taps = [(distance, 2 * abs(weight) - (weight < 0)) for distance, weight in self.taps]
        return varint.pack(*self[:-1], len(taps), *itertools.chain(*taps))


def _parse(side: bytes, size: int) -> Layout:
    cursor = varint.Cursor(side, "the side data of the delta filter")
    lanes, width = cursor.number(size), cursor.number(_MAX_WIDTH)
    head, style = cursor.number(min(size, width - 1)), cursor.number(BIG_ENDIAN | SIGNED)
    taps = []
    for _ in range(cursor.number(MAX_TAPS)):
        distance, folded = cursor.number(_MAX_DISTANCE), cursor.number(2 * MAX_WEIGHT)
        taps.append((distance, folded >> 1 ^ -(folded & 1)))
    cursor.finish()
    if not lanes or not all(distance for distance, _ in taps):
        raise CorruptError("the delta filter has no lanes, or a tap at distance 0")
    return Layout(lanes, width, head, style, tuple(taps))


def encode(data: Span, out: Span, work: Workspace) -> tuple[int, bytes]:
    from bwtar.codecs import layouts

    return apply(layouts.likeliest(data, work), data, out, work)


def apply(layout: Layout, data: Span, out: Span, work: Workspace) -> tuple[int, bytes]:
    with work.scope():
        residuals = work.take(len(data)) if layout.lanes > 1 else out
        predict(layout, data, residuals, work)
        if layout.lanes > 1:
            transpose(residuals, out, len(data) // layout.lanes, layout.lanes)
    return len(data), layout.pack()


def decode(filtered: Span, side: bytes, data: Span, work: Workspace) -> None:
    if len(filtered) != len(data):
        raise CorruptError("a block of differences has the wrong length")
    layout = _parse(side, len(data))
    if layout.lanes > 1:
        residuals = work.take(len(data))
        transpose(filtered, residuals, layout.lanes, len(data) // layout.lanes)
        filtered = residuals
    predict(layout, filtered, data, work, decoding=True)


def predict(
    layout: Layout, source: Span, target: Span, work: Workspace, decoding: bool = False
) -> None:
    """Replace the samples by their residuals, or the reverse. Other bytes are copied."""
    _, width, head, style, taps = layout
    count = (len(source) - head) // width if taps else 0
    for rest in (slice(head), slice(head + count * width, len(source))):
        target.view[rest] = source.view[rest]
    if count:
        with work.scope():
            taps += ((1, 0),) * (MAX_TAPS - len(taps))
            table = work.copy(array("i", itertools.chain(*taps)).tobytes())
            mask = (1 << layout.reach.bit_length()) - 1
            history = work.take(8 * (mask + 1))
            samples = source[head:], target[head:], count, width, style
            _predict(*samples, table, history, mask, decoding)


def transpose(source: Span, target: Span, rows: int, columns: int) -> None:
    """Write a table out by columns. The bytes after it are copied."""
    _transpose(source, target, rows, columns)
    target.view[rows * columns : len(source)] = source.view[rows * columns :]
