"""pipelines/wzip-rc.md."""

from collections.abc import Iterator
from functools import cache

from pipelines import bwt, wzip
from pipelines.arithmetic import RangeDecoder

SLACK = (
    *(35345, 11425, 6661, 4630, 3514, 2812, 2332, 1984),
    *(1719, 1513, 1347, 1212, 1099, 1005, 924, 854),
    *(792, 738, 690, 646, 607, 571, 538, 508),
    *(480, 454, 430, 407, 385, 365, 346, 328),
    *(311, 295, 279, 264, 250, 237, 224, 211),
    *(199, 187, 176, 165, 155, 145, 135, 125),
    *(116, 107, 98, 90, 82, 74, 66, 58),
    *(51, 43, 36, 29, 23, 16, 10, 3),
)


def decode(payload: bytes, n: int) -> bytes:
    return bwt.decode(payload, n, read_column)


def read_column(stream: bytes, n: int) -> bytes:
    decoder = RangeDecoder(stream)
    lengths = read_runs(decoder)
    column = wzip.read_segments(lambda: next(lengths), n)
    decoder.finish()
    return column


def extra(k: int) -> int:
    return max((k + 1) // 4 - 1, 0)


def shortest(k: int) -> int:
    return (k + 1 - 4 * extra(k)) << extra(k)


def start(table: int, k: int) -> int:
    value = (1 << 32) - (SLACK[table] << 16) // (shortest(k) - 1)
    for _ in range(8):
        value = (value * value) >> 32
    return k + ((value * 65471) >> 32)


@cache
def starts(table: int) -> list[int]:
    return [0, *(start(table, k) for k in range(1, 64)), 65535]


def read_runs(decoder: RangeDecoder) -> Iterator[int]:
    mean = other = 32768
    while True:
        k = decoder.interval(starts(mean >> 10))
        yield shortest(k) + (decoder.uniform(1 << extra(k)) if extra(k) else 0)
        mean, other = other, mean + ((65535 // shortest(k) - mean) >> 5)
