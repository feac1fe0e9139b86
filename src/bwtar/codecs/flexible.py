"""What `lzw-fp` and `fpa` share: everything but the rule by which the dictionary grows."""

import os

from bwtar.errors import CorruptError
from bwtar.native.buffers import Span, Workspace
from bwtar.native.cache import Kernel
from bwtar.records import Record

_SLOT_BYTES = 8
_RECORD_BYTES = 12
_BYTE_PAIRS = 1 << 16
_BASE = 0x0B5A_D4EC_EDA1_CE2B  # of the fingerprints; any number from 2 to 2**60 gives valid output

_encode = Kernel("lz.flexible_parsing.encode")
_decode = Kernel("lz.flexible_parsing.decode")


def _most_phrases(size: int, bits: int) -> int:
    return min(size, 1 << bits)


def _slot_count(size: int, bits: int) -> int:
    """Once the pairs of bytes are used up, a phrase costs 1.5 bytes of text or more."""
    return min(2 * _most_phrases(size, bits), size + 2 * _BYTE_PAIRS)


def _dictionary(size: int, bits: int, work: Workspace) -> tuple[Span, int, Span]:
    slots, records = _slot_count(size, bits), _most_phrases(size, bits)
    return work.take(_SLOT_BYTES * slots), slots, work.take(_RECORD_BYTES * records)


def memory(size: int, bits: int, encoding: bool) -> int:
    tables = _SLOT_BYTES * _slot_count(size, bits) + _RECORD_BYTES * _most_phrases(size, bits)
    return tables + 4096


class FlexibleCoder(Record):
    follows_parse: bool  # phrases start where the flexible parse cuts, not where greedy LZW would
    base: int = _BASE

    def encode(self, data: Span, out: Span, bits: int, work: Workspace) -> int | None:
        rules, dictionary = (1 << bits, self.follows_parse), _dictionary(len(data), bits, work)
        size = _encode(data, len(data), out, len(out), *rules, *dictionary, self.base)
        return None if size < 0 else size

    def decode(self, payload: Span, data: Span, bits: int, work: Workspace) -> None:
        rules, dictionary = (1 << bits, self.follows_parse), _dictionary(len(data), bits, work)
        # The result is the same for any base. A secret one keeps a crafted payload from piling its
        # phrases into one run of slots.
        base = int.from_bytes(os.urandom(7), "little") + 2
        if _decode(data, len(data), payload, len(payload), *rules, *dictionary, base) < 0:
            raise CorruptError("a block's phrases do not add up to its length")
