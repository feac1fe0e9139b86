"""The Burrows-Wheeler transform and its header (spec/pipelines/bwt.md)."""

from typing import NamedTuple

from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel

_MIN_STRIDE_BITS = 16
_MAX_CHAIN_BITS = 7

_widen = Kernel("suffix_sort.widen")
_reduce = Kernel("suffix_sort.reduce")
_expand = Kernel("suffix_sort.expand")
_emit = Kernel("suffix_sort.emit")
_invert = Kernel("inverse_bwt.invert")


class Column(NamedTuple):
    """The last column of a text's sorted suffixes, and the rows at which its chains start."""

    data: Span  # without the sentinel's entry
    primary: int  # the row of the whole text, where the sentinel was removed: 1 to len(data)
    later_rows: tuple[int, ...] = ()  # the rows of the suffixes 1, 2, ... strides into the text


def _stride_bits(size: int) -> int:
    return max(_MIN_STRIDE_BITS, (size - 1).bit_length() - _MAX_CHAIN_BITS)


def _chain_count(size: int) -> int:
    return ((size - 1) >> _stride_bits(size)) + 1


def _row_bytes(size: int) -> int:
    return ((size - 1).bit_length() + 7) // 8


def pack_header(column: Column) -> bytes:
    width = _row_bytes(len(column.data))
    rows = (column.primary, *column.later_rows)
    return b"".join((row - 1).to_bytes(width, "little") for row in rows)


def parse_header(payload: Span, data: Span) -> tuple[Column, int]:
    """The column whose bytes will be decoded into `data`, and the size of its header."""
    width, count = _row_bytes(len(data)), _chain_count(len(data))
    if len(payload) < width * count:
        raise CorruptError("a block ends inside its BWT header")
    fields = (payload.view[chain * width : (chain + 1) * width] for chain in range(count))
    rows = [int.from_bytes(field, "little") + 1 for field in fields]
    if max(rows) > len(data):
        raise CorruptError("a block's BWT header names a row past the last")
    return Column(data, rows[0], tuple(rows[1:])), width * count


def _sort(text: Span, size: int, alphabet: int, order: Span, work: Workspace) -> None:
    buckets, names = work.take(4 * alphabet), work.take(4 * size)
    distinct, count = divmod(_reduce(text, size, order, buckets, alphabet, names), 1 << 32)
    if count:
        _sort(names, count, distinct, order, work)
    _expand(text, size, order, buckets, alphabet, names)


def forward(data: Span, work: Workspace) -> Column:
    """Sort `data`. The column's bytes stay taken from `work`."""
    size = len(data)
    column = work.take(size)
    with work.scope():
        text, order = work.take(4 * size), work.take(4 * size)
        starts = work.take(4 * _chain_count(size))
        _widen(data, size, text)
        _sort(text, size, 256, order, work)
        _emit(data, size, order, column, starts, _stride_bits(size))
        primary, *later_rows = starts.view.cast("I")
    return Column(column, primary, tuple(later_rows))


def inverse(column: Column, work: Workspace) -> None:
    """Overwrite the column's bytes with the text."""
    size = len(column.data)
    with work.scope():
        _invert(work.copy(column.data.view), size, column.primary, work.take(4 * size), column.data)


def memory(size: int, encoding: bool) -> int:
    """The most workspace that `forward` or `inverse` takes."""
    return 5 * size + (1 << 20)
