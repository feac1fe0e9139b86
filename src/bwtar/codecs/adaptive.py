"""What the pipelines wfc, mtf, ifc and if do around their kernels (spec/pipelines/numbers.md).

A stream as long as the column is the column itself. So nothing grows, and noise, on which an
adaptive model is slowest and gains nothing, costs only a quick look.
"""

from bwtar.codecs import sampling
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel
from bwtar.native.copying import copy_into

MODEL_BYTES = 1 << 20  # holds the largest of the models


def encode(
    kernel: Kernel, column: Span, out: Span, work: Workspace, *extra: Span | int
) -> int | None:
    size = len(column)
    if not sampling.is_noise(column):
        coded = kernel(column, size, out, min(len(out), size - 1), work.take(MODEL_BYTES), *extra)
        if coded >= 0:
            return coded
    if len(out) < size:
        return None
    copy_into(out, column)
    return size


def decode(kernel: Kernel, stream: Span, column: Span, work: Workspace, *extra: int) -> None:
    size = len(column)
    if len(stream) > size:
        raise CorruptError("a block's stream is longer than its data")
    if len(stream) == size:
        copy_into(column, stream)
    elif kernel(column, size, stream, len(stream), work.take(MODEL_BYTES), *extra) < 0:
        raise CorruptError("a block's stream does not decode to its stated size")
