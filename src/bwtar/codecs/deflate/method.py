"""How a piece is predicted and rebuilt (spec/deflate.md, "Methods")."""

import functools

from bwtar.bitstream.deflate_layout import CHAIN_BYTES, COUNTER_BYTES, LEVEL_COUNT, MAX_TOKENS
from bwtar.errors import CorruptError
from bwtar.native.buffers import Span
from bwtar.native.cache import Kernel
from bwtar.records import Record

code_piece = Kernel("deflate.piece.code_piece")


class Method(Record):
    """The settings of the matcher. The defaults are zlib's."""

    level: int = 6
    window_bits: int = 15
    hash_bits: int = 15
    shortest: int = 3
    long_blocks: int = False  # as gzip and Info-ZIP write them
    forgets: int = False  # no match reaches back past an empty stored block

    @property
    def arguments(self) -> tuple[int, ...]:
        block_tokens = (1 << self.hash_bits - 1 + self.long_blocks) - 1
        return (*self[:4], block_tokens, self.forgets)

    @property
    def number(self) -> int:
        number = 0
        for value, values in zip(reversed(self), reversed(_RANGES), strict=True):
            number = number * len(values) + value - values.start
        return number


_RANGES = range(LEVEL_COUNT), range(9, 17), range(8, 17), range(3, 7), range(2), range(2)


@functools.lru_cache(64)
def method_numbered(number: int) -> Method:
    fields = []
    for values in _RANGES:
        number, index = divmod(number, len(values))
        fields.append(values[index])
    if number:
        raise CorruptError("an unpacked form names no method")
    return Method(*fields)


def scratch_size(plain_size: int) -> int:
    return CHAIN_BYTES + COUNTER_BYTES + 5 * min(plain_size, MAX_TOKENS)


def packed_limit(plain_size: int) -> int:
    """The most bytes that a piece may rebuild to."""
    return plain_size + plain_size // 4 + 1024


def rebuild(
    method: Method, data: Span, history: int, side: Span, out: Span, scratch: Span
) -> bytes | None:
    """The bits of the piece `data[history:]`, or None if the side data does not fit it."""
    limit = packed_limit(len(data) - history)
    sizes = history, len(data), len(data)
    size = code_piece(
        True, data, *sizes, out, limit, 0, 0, side, len(side), scratch, *method.arguments
    )
    return None if size < 0 else bytes(out.view[:size])
