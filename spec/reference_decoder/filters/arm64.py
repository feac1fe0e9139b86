"""filters/arm64.md."""

from verdicts import Damaged

from filters.common import relative, same_size, signed, stretches, word, word_at

REMAINDER_OF_MODE = {1: 0, 2: 1, 4: 2, 8: 3}
BL, ADRP = 0x94000000, 0x90000000


def undo(side: bytes, filtered: bytes, size: int) -> bytes:
    output = same_size(filtered, size)
    for start, end, fields in stretches(side, size):
        mode = fields.varint()
        if mode == 0:
            continue
        if mode not in REMAINDER_OF_MODE:
            raise Damaged(f"the arm64 filter has mode {mode}")
        for i in range(start + (REMAINDER_OF_MODE[mode] - start) % 4, end - 3, 4):
            output[i : i + 4] = word(restored(word_at(output, i), i))
    return bytes(output)


def restored(instruction: int, position: int) -> int:
    if (instruction & 0xFC000000) == BL:
        return BL + relative(instruction, position >> 2, 26) % 2**26
    if (instruction & 0x9F000000) == ADRP:
        pages = signed(((instruction >> 5) % 2**19) * 4 + (instruction >> 29) % 4, 21)
        if -(2**17) <= pages < 2**17:
            pages = relative(pages, position >> 12, 18) % 2**21
            return ADRP + (pages % 4) * 2**29 + (pages // 4) * 32 + instruction % 32
    return instruction
