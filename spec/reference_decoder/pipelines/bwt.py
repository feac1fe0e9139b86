"""pipelines/bwt.md."""

from array import array
from collections import Counter
from collections.abc import Callable
from itertools import accumulate

from fields import Fields
from verdicts import Damaged, within


def decode(payload: bytes, n: int, read_column: Callable[[bytes, int], bytes]) -> bytes:
    """The text, given what makes the column from the rest of the payload and `n`."""
    rows, body = read_header(payload, n)
    return invert(read_column(body, n), rows)


def read_header(payload: bytes, n: int) -> tuple[dict[int, int], bytes]:
    """The rows of some suffixes, by their positions, and the rest of the payload."""
    bits = (n - 1).bit_length()
    width = (bits + 7) // 8
    stride = 2 ** max(16, bits - 8)
    fields = Fields(payload, "the BWT header")
    rows = {
        position: within(fields.unsigned(width) + 1, 1, n, "a row in the BWT header")
        for position in range(0, n, stride)
    }
    return rows, fields.rest()


def invert(column: bytes, rows: dict[int, int]) -> bytes:
    primary = rows[0]
    counts = Counter(column)
    next_row = list(accumulate((counts[byte] for byte in range(256)), initial=1))
    earlier = array("L")  # Indexed like the column, which leaves out the primary row.
    for byte in column:
        earlier.append(next_row[byte])
        next_row[byte] += 1

    text = bytearray(len(column))
    row = 0
    for position in reversed(range(len(column))):
        if row == primary:
            raise Damaged("the inverse BWT reaches the primary row too soon")
        index = row if row < primary else row - 1
        text[position] = column[index]
        row = earlier[index]
        if position in rows and rows[position] != row:
            raise Damaged("the inverse BWT misses a row in its header")
    return bytes(text)
