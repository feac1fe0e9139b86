"""pipelines/ifc.md."""

from functools import partial

from fields import clamp

from pipelines import runs
from pipelines.mtf import ranked_runs


def decode(payload: bytes, n: int) -> bytes:
    return runs.decode(payload, n, partial(ranked_runs, Counts().reorder))


class Counts:
    def __init__(self) -> None:
        self.count = [0] * 256
        self.average = 0
        self.increment = 4096

    def reorder(self, ranked: list[int], byte: int, length: int) -> None:
        self.request(ranked, byte, second=False)
        if length > 1:
            self.request(ranked, byte, second=True)

    def request(self, ranked: list[int], byte: int, second: bool) -> None:
        r = ranked.index(byte)
        difference = (r - self.average) >> 3
        self.average += difference
        difference = clamp(difference, -16, 16)
        self.increment = max(self.increment - ((self.increment * difference) >> 6), 256)
        if second:
            self.increment += self.increment >> 1
        self.count[byte] += self.increment
        if self.count[byte] > 65536:
            self.count = [count >> 1 for count in self.count]
            self.increment >>= 1
        while r > 0 and self.count[ranked[r - 1]] <= self.count[byte]:
            r -= 1
        ranked.remove(byte)
        ranked.insert(r, byte)
