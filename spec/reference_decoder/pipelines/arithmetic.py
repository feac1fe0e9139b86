"""pipelines/arithmetic.md."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Hashable, Sequence

from fields import clamp
from verdicts import Damaged

Mixer = list[int]


def make_curve() -> list[int]:
    upper, odds = [], 2**32
    for _ in range(704):
        odds = (odds * 4261543595) >> 32
        upper.append(2**48 // (2**32 + odds))
        odds = (odds * 4261543595) >> 32
    return [65536 - p for p in reversed(upper)] + upper


CURVE = make_curve()


def squash(x: int) -> int:
    return CURVE[(clamp(x, -2815, 2815) >> 2) + 704]


def stretch(p: int) -> int:
    return 4 * (bisect_left(CURVE, (p >> 4) * 16 + 8) - 704)


def log(v: int) -> int:
    e = v.bit_length() - 1
    return 256 * (e - 1) + ((256 * v) >> e)


class Counter:
    def __init__(self) -> None:
        self.value = 2**21
        self.count = 0

    def prediction(self) -> int:
        return self.value >> 6

    def opinion(self) -> int:
        return stretch(self.prediction())

    def learn(self, bit: int, limit: int) -> None:
        target = 2**22 - 1 if bit else 0
        self.value += ((target - self.value) * (131072 // (2 * self.count + 3))) >> 16
        if self.count < limit:
            self.count += 1


def fresh_counters() -> dict[Hashable, Counter]:
    return defaultdict(Counter)


def zero_mixers() -> dict[Hashable, Mixer]:
    return defaultdict(lambda: [0] * 8)


class RangeDecoder:
    def __init__(self, stream: bytes) -> None:
        self.stream = stream
        self.position = 0
        self.range = 2**56
        self.code = self.next_bytes(7)

    def next_bytes(self, count: int) -> int:
        found = self.stream[self.position : self.position + count]
        self.position += count
        if self.position > len(self.stream) + 7:
            raise Damaged("a range coder's stream ends too soon")
        return int.from_bytes(found.ljust(count, b"\0"), "big")

    def narrow(self, start: int, width: int) -> None:
        self.code -= start
        self.range = width
        if self.range < 2**32:
            self.range <<= 24
            self.code = (self.code << 24) + self.next_bytes(3)

    def bit(self, p: int) -> int:
        split = (self.range >> 16) * p
        if self.code < split:
            self.narrow(0, split)
            return 1
        self.narrow(split, self.range - split)
        return 0

    def interval(self, starts: Sequence[int]) -> int:
        """`starts` has each symbol's first point, and then the total."""
        total = starts[-1]
        unit = self.range // total
        symbol = bisect_right(starts, min(self.code // unit, total - 1)) - 1
        start, end = starts[symbol], starts[symbol + 1]
        self.narrow(unit * start, (self.range if end == total else unit * end) - unit * start)
        return symbol

    def uniform(self, total: int) -> int:
        return self.interval(range(total + 1))

    def finish(self) -> None:
        if self.position < len(self.stream) + 4:
            raise Damaged("a range coder's stream has bytes left over")

    def counted(self, counter: Counter, limit: int) -> int:
        bit = self.bit(counter.prediction() | 1)
        counter.learn(bit, limit)
        return bit

    def mixed(self, general: Mixer, special: Mixer, x: Sequence[int]) -> int:
        p = squash(sum(((general[i] + special[i]) >> 4) * x[i] for i in range(8)) >> 12)
        bit = self.bit(p)
        for weights, rate in (general, 8), (special, 4):
            error = ((65536 * bit - p) * rate) >> 4
            for i in range(8):
                weights[i] = clamp(weights[i] + ((x[i] * error + 32768) >> 16), -524287, 524287)
        return bit
