"""filters/x86.md."""

from verdicts import Damaged

from filters.common import relative, same_size, stretches, word, word_at

CALLS, JUMPS, OPERANDS = 1, 2, 4
MODES = (0, 1, 3, 5, 7)


def undo(side: bytes, filtered: bytes, size: int) -> bytes:
    output = same_size(filtered, size)
    for start, end, fields in stretches(side, size):
        mode = fields.varint()
        if mode not in MODES:
            raise Damaged(f"the x86 filter has mode {mode}")
        for i in range(start, end - 5):
            if mode & reference(output[i], output[i + 1]) and output[i + 5] in (0x00, 0xFF):
                output[i + 2 : i + 6] = word(relative(word_at(output, i + 2), i + 6, 25))
    return bytes(output)


def reference(first: int, second: int) -> int:
    """The bit of the mode that covers an address after these two bytes, or 0."""
    if second == 0xE8:
        return CALLS
    if second == 0xE9:
        return JUMPS
    return OPERANDS if first in (0x89, 0x8B, 0x8D) and (second & 0xC7) == 0x05 else 0
