"""pipelines/wzip.md."""

from collections import deque
from collections.abc import Callable

from verdicts import Damaged

from pipelines import bwt
from pipelines.bits import Bits

SEGMENT = 65536


def decode(payload: bytes, n: int) -> bytes:
    return bwt.decode(payload, n, read_column)


def read_column(stream: bytes, n: int) -> bytes:
    bits = Bits(stream)
    column = read_segments(bits.gamma, n)
    bits.finish()
    return column


def read_vector(read_run: Callable[[], int], m: int) -> bytearray:
    vector, bit = bytearray(), 0
    while len(vector) < m + 1:
        vector += bytes([bit]) * read_run()
        bit = 1 - bit
    if len(vector) > m + 1:
        raise Damaged("a run passes the end of its vector")
    return vector[1:]


def read_segments(read_run: Callable[[], int], n: int) -> bytes:
    sizes = (min(SEGMENT, n - start) for start in range(0, n, SEGMENT))
    return b"".join(read_segment(read_run, size) for size in sizes)


def read_segment(read_run: Callable[[], int], size: int) -> bytes:
    alphabet = [byte for byte, bit in enumerate(read_vector(read_run, 256)) if bit]
    if not alphabet:
        raise Damaged("an alphabet has no letter")
    segment = bytearray(size)
    # A node is its letters, and the positions in the segment of the bytes that it stands for.
    nodes = deque([(alphabet, list(range(size)))])
    while nodes:
        letters, positions = nodes.popleft()
        if len(letters) == 1:
            for position in positions:
                segment[position] = letters[0]
            continue
        children: tuple[list[int], list[int]] = [], []
        for position, bit in zip(positions, read_vector(read_run, len(positions)), strict=True):
            children[bit].append(position)
        half = len(letters) // 2
        nodes += (letters[:half], children[0]), (letters[half:], children[1])
    return bytes(segment)
