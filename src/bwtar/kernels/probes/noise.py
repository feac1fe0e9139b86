"""Recognises a column on which no adaptive model can gain."""

from bwtar.native.lang import U8, U32, kernel, stack
from bwtar.native.scalar import fill_bytes

_CHUNK = 1024
_CHANCE_PAIRS = _CHUNK * (_CHUNK - 1) // 2 // 256
_CHANCE_REPEATS = _CHUNK // 256


@kernel
def is_noise(column: U8, size: int) -> int:
    """1 if equal bytes, nearby and adjacent, are hardly more common than by chance."""
    counts = stack(U32, 256)
    chunks = size // _CHUNK
    most_pairs = chunks * (_CHANCE_PAIRS + _CHANCE_PAIRS // 128)
    most_repeats = chunks * _CHANCE_REPEATS * 5 // 4
    pairs = repeats = previous = 0
    for chunk in range(chunks):
        fill_bytes(counts, 0, 4 * 256)
        for position in range(chunk * _CHUNK, (chunk + 1) * _CHUNK):
            byte = column[position]
            pairs += counts[byte]
            counts[byte] += 1
            repeats += byte == previous
            previous = byte
        if pairs > most_pairs or repeats > most_repeats:
            return 0
    return 1
