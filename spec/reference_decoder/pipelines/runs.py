"""pipelines/numbers.md."""

from collections.abc import Callable, Iterator

from verdicts import Damaged

from pipelines import bwt
from pipelines.arithmetic import RangeDecoder, fresh_counters, log, zero_mixers

Runs = Iterator[tuple[int, int]]  # Each a byte and a length, without end.

GENERAL = (
    (-37300, 21200, 14100, -8500, 11500, 18700, 2700, 9300),
    (-33500, 26100, 20000, 4400, 1200, 20500, 6100, 7100),
    (-12300, 17200, 13100, 1700, -4100, 19000, 4400, 4600),
)


def decode(payload: bytes, n: int, read_runs: Callable[[RangeDecoder], Runs]) -> bytes:
    def read_column(stream: bytes, n: int) -> bytes:
        if len(stream) > n:
            raise Damaged("a stream is longer than its column")
        if len(stream) == n:
            return stream
        decoder = RangeDecoder(stream)
        runs = read_runs(decoder)
        column = bytearray()
        while len(column) < n:
            byte, length = next(runs)
            if len(column) + length > n:
                raise Damaged("a run passes the end of its column")
            column += bytes([byte]) * length
        decoder.finish()
        return bytes(column)

    return bwt.decode(payload, n, read_column)


def size(v: int) -> int:
    return min((v - 1).bit_length(), 3)


class NumberModel:
    def __init__(self, decoder: RangeDecoder) -> None:
        self.decoder = decoder
        self.general = [list(weights) for weights in GENERAL]
        self.special = zero_mixers()
        self.by_key = fresh_counters()
        self.by_key_history = fresh_counters()
        self.by_history = fresh_counters()
        self.mantissa = fresh_counters()
        self.key_average = [0] * 256
        self.key_history = [0] * 256
        self.fast = self.slow = self.history = 0

    def number(self, key: int, group: int, hint: int) -> int:
        exponent = 0
        while exponent < 30 and self.more(key, group, hint, step=min(exponent, 15)):
            exponent += 1

        v = 1
        for _ in range(exponent):
            if v < 32:
                v = 2 * v + self.decoder.counted(self.mantissa[exponent, v], 255)
            else:
                v = 2 * v + self.decoder.bit(32768)

        magnitude = 16 * min(log(v), 4095)
        self.key_average[key] += (magnitude - self.key_average[key]) >> 2
        self.fast += (magnitude - self.fast) >> 3
        self.slow += (magnitude - self.slow) >> 6
        self.key_history[key] = (4 * self.key_history[key] + size(v)) % 64
        self.history = (4 * self.history + size(v)) % 64
        return v

    def more(self, key: int, group: int, hint: int, step: int) -> int:
        c1 = self.by_key[key, step]
        c2 = self.by_key_history[self.key_history[key], group, step]
        c3 = self.by_history[self.history, group, step]
        x = (
            256,
            (self.key_average[key] >> 4) - 128 * step,
            (self.fast >> 4) - 128 * step,
            (self.slow >> 4) - 128 * step,
            hint,
            c1.opinion(),
            c2.opinion(),
            c3.opinion(),
        )
        more = self.decoder.mixed(self.general[min(step, 2)], self.special[group, step], x)
        c1.learn(more, 30)
        c2.learn(more, 255)
        c3.learn(more, 255)
        return more
