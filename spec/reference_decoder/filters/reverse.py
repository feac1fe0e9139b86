"""filters/reverse.md."""

from verdicts import Damaged

from filters.common import same_size


def undo(side: bytes, filtered: bytes, size: int) -> bytes:
    if side:
        raise Damaged("the reverse filter has side data")
    return bytes(same_size(filtered, size)[::-1])
