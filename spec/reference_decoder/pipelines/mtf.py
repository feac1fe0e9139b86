"""pipelines/mtf.md."""

from collections.abc import Callable
from functools import partial

from verdicts import within

from pipelines import runs
from pipelines.arithmetic import RangeDecoder
from pipelines.runs import NumberModel, Runs, size

MTF, MTF1, MTF2, TS0 = RULES = range(4)


def decode(rule: int, payload: bytes, n: int) -> bytes:
    return runs.decode(payload, n, partial(ranked_runs, Rule(rule).reorder))


def ranked_runs(reorder: Callable[[list[int], int, int], None], decoder: RangeDecoder) -> Runs:
    """`reorder` is given the list, and each run's byte and length."""
    ranks, lengths = NumberModel(decoder), NumberModel(decoder)
    ranked = list(range(256))
    skipped, v = 256, ranks.number(255, 0, 0)
    while True:
        byte = ranked[within(v - 1 if v <= skipped else v, 0, 255, "a rank")]
        length = lengths.number(byte, size(v), 0)
        yield byte, length
        reorder(ranked, byte, length)
        skipped, v = ranked.index(byte), ranks.number(byte, size(length), 0)


class Rule:
    def __init__(self, rule: int) -> None:
        self.rule = rule
        self.last_was_at_front = False
        # When each byte was last requested, and the time before that. 0 is never.
        self.time = 0
        self.last = [0] * 256
        self.before_last = [0] * 256

    def reorder(self, ranked: list[int], byte: int, length: int) -> None:
        for _ in range(min(length, 3)):
            r = ranked.index(byte)
            new_rank = self.new_rank(ranked, r)
            ranked.insert(new_rank, ranked.pop(r))
            self.last_was_at_front = r == 0
            self.time += 1
            self.before_last[byte], self.last[byte] = self.last[byte], self.time

    def new_rank(self, ranked: list[int], r: int) -> int:
        if self.rule == MTF:
            return 0
        if self.rule == TS0:
            since = self.last[ranked[r]]
            return next((rank for rank in range(r) if self.before_last[ranked[rank]] < since), r)
        if self.rule == MTF2 and self.last_was_at_front:
            return min(r, 1)
        return 1 if r > 1 else 0
