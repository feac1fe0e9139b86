"""BWT, then (rank, run) pairs under a vector model (spec/pipelines/rank.md)."""

import functools
import itertools
import struct
from collections.abc import Mapping, Sequence

from bwtar.bitstream import varint
from bwtar.bitstream.rank_tables import CHUNK, MODEL_BYTES
from bwtar.bitstream.rank_tuning import TUNING
from bwtar.codecs.bwt import Column
from bwtar.errors import CorruptError
from bwtar.native.buffers import SLACK, Span, Workspace
from bwtar.native.cache import Kernel
from bwtar.native.copying import copy_into

_DOUBLINGS = (4 << 20, 16 << 20, 64 << 20)  # sizes from which there are twice as many segments
_RECORD_BYTES = 4
_STEP_BYTES = 16
_LEAD = 1024  # room before the records, for the queue and for the output to run ahead of them

_split = Kernel("rank.runs.split")
_encode = Kernel("rank.coder.encode")
_decode = Kernel("rank.coder.decode")
ENCODING_KERNELS = [_encode, _split]


def pack_tuning(tuning: Mapping[str, Sequence[int]]) -> bytes:
    values = [value for group in tuning.values() for value in group]
    return struct.pack(f"{len(values)}h", *values)


_TUNING = pack_tuning(TUNING)


def _segment_count(size: int) -> int:
    return 1 << sum(size >= least for least in _DOUBLINGS)


def _segments(data: Span) -> list[Span]:
    count = _segment_count(len(data))
    cuts = [len(data) * number // count for number in range(count + 1)]
    return [data[start:end] for start, end in itertools.pairwise(cuts)]


def _scratch_sizes(size: int) -> tuple[int, int, int]:
    """Of the buffer, the model and the steps that encoding a segment takes."""
    return _LEAD + _RECORD_BYTES * size, MODEL_BYTES, _STEP_BYTES * (min(size, CHUNK) + 1)


def _encode_segment(
    segment: Span, tuning: Span, buffer: Span, model: Span, steps: Span
) -> Span | None:
    """The runs' records fill `buffer` from its end, and the output from its start."""
    count = _split(segment, len(segment), buffer[len(buffer) :], buffer)
    header_size = 2 + buffer.view[0]
    records = buffer[-_RECORD_BYTES * count :]
    size = _encode(records, count, buffer[header_size:], model, steps, tuning)
    return None if size < 0 else buffer[: header_size + size]


def encode(
    column: Column, out: Span, parameter: int, work: Workspace, tuning: bytes = _TUNING
) -> int | None:
    """Only the tuning tool passes `tuning`: a decoder knows no other."""
    shared = work.copy(tuning)
    tasks = [
        functools.partial(
            _encode_segment, segment, shared, *map(work.take, _scratch_sizes(len(segment)))
        )
        for segment in _segments(column.data)
    ]
    parts = [part.view for part in work.parallel(tasks) if part is not None]
    if len(parts) < len(tasks):
        return None
    size = 0
    for part in (memoryview(varint.pack(*map(len, parts[:-1]))), *parts):
        if size + len(part) > len(out):
            return None
        copy_into(out[size:], part)
        size += len(part)
    return size


def _decode_segment(part: Span, segment: Span, model: Span, tuning: Span) -> None:
    if not part or len(set(part.view[1 : part.view[0] + 2])) <= part.view[0]:
        raise CorruptError("a rank block lacks some of its distinct bytes")
    if _decode(part, len(part), segment, len(segment), model, tuning):
        raise CorruptError("a rank block does not decode to its stated size")


def decode(payload: Span, column: Column, parameter: int, work: Workspace) -> None:
    segments = _segments(column.data)
    cursor = varint.Cursor(payload.view, "a rank block")
    sizes = [cursor.number(len(payload)) for _ in segments[1:]]
    # Sizes that pass the payload's end leave the last part empty.
    cuts = [*itertools.accumulate(sizes, initial=cursor.position), len(payload)]
    parts = [payload[start:end] for start, end in itertools.pairwise(cuts)]
    tuning = work.copy(_TUNING)
    tasks = [
        functools.partial(_decode_segment, part, segment, work.take(MODEL_BYTES), tuning)
        for part, segment in zip(parts, segments, strict=True)
    ]
    work.parallel(tasks)


def memory(size: int, parameter: int, encoding: bool) -> int:
    count = _segment_count(size)
    buffers = _scratch_sizes(size // count + 1) if encoding else (MODEL_BYTES,)
    return sum(each + 2 * SLACK for each in (len(_TUNING), *buffers * count))
