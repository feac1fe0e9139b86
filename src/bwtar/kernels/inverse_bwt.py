"""The inverse Burrows-Wheeler transform."""

from bwtar.native.lang import U8, U32, kernel, stack
from bwtar.native.scalar import fill_bytes


@kernel
def invert(column: U8, size: int, primary: int, links: U32, text: U8) -> int:
    rows = stack(U32, 256)
    fill_bytes(rows, 0, 1024)
    for index in range(size):
        rows[column[index]] += 1
    total = 1
    for byte in range(256):
        rows[byte], total = total, total + rows[byte]
    for index in range(size):
        row = rows[column[index]]
        rows[column[index]] = row + 1
        links[index] = row - (row >= primary)
    index = 0
    for position in range(size - 1, -1, -1):
        text[position] = column[index]
        index = links[index]
    return 0
