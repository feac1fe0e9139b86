"""filters/lines.md."""

import io

from verdicts import Damaged

ENDINGS = {b"\0": b"", b"\1": b"\n", b"\2": b"\r\n"}


def undo(side: bytes, filtered: bytes, n: int) -> bytes:
    if side not in ENDINGS:
        raise Damaged("the lines filter has an unknown ending")
    output = wrap(filtered, ENDINGS[side]) if ENDINGS[side] else filtered
    if len(output) != n:
        raise Damaged(f"the lines filter gives {len(output)} bytes in place of {n}")
    return output


def wrap(filtered: bytes, ending: bytes) -> bytes:
    source, output, e = io.BytesIO(filtered), bytearray(), len(ending)
    width = previous = misses = 0
    while line := source.readline(width or None):
        if len(line) == width and b"\n" not in line:
            if filtered.startswith(b"\n", source.tell()):
                source.read(1)
                line += source.readline()
            else:
                line += ending
        output += line
        n = len(line)
        if n == width + e or (n == previous and n >= 32 + e):
            width, misses = n - e, 0
        else:
            misses += 1
            if misses >= 8:
                width = 0
        previous = n
    return bytes(output)
