"""pipelines/m03.md, up to "Shares"."""

from collections import defaultdict
from typing import NamedTuple

from verdicts import Damaged

from pipelines import bwt
from pipelines.arithmetic import RangeDecoder, fresh_counters
from pipelines.m03_shares import BOTH, NONE_YET, Shares, Side, below


class Tallied(NamedTuple):
    symbol: int
    number: int  # The page's `count`, a name that tuples keep for a method.
    history: int
    row: int


Tally = list[Tallied]


def decode(payload: bytes, n: int) -> bytes:
    rows, body = bwt.read_header(payload, n)
    if len(body) > n:
        raise Damaged("a body is longer than its column")
    column = body if len(body) == n else Intervals(body, n, primary=rows[0]).read_column()
    return bwt.invert(column, rows)


def first_tally(decoder: RangeDecoder, n: int) -> Tally:
    present, tree = fresh_counters(), fresh_counters()
    tally, flag, row = [], 0, 1
    for symbol in range(256):
        flag = decoder.counted(present[flag], 30)
        if flag:
            node = 1
            for _ in range(5):
                node = 2 * node + decoder.counted(tree[node], 30)
            least = 2 ** (node - 32)
            count = least + below(decoder, least)
            tally.append(Tallied(symbol, count, 0, row))
            row += count
    if row != n + 1:
        raise Damaged("the first counts do not add up to the column's size")
    return tally


class Intervals:
    def __init__(self, body: bytes, n: int, primary: int) -> None:
        self.decoder = RangeDecoder(body)
        self.shares = Shares(self.decoder)
        self.primary = primary
        self.round = 0
        self.tallies: dict[int, Tally] = {}  # By the start of their interval.
        self.unsettled: set[int] = set()  # The starts of the intervals with several symbols.
        self.named: set[int] = set()  # By the tallies that are new since the last round began.
        self.is_boundary = bytearray(n) + b"\1"
        self.give(0, first_tally(self.decoder, n))

    def give(self, start: int, tally: Tally) -> None:
        self.tallies[start] = tally
        self.is_boundary[start] = True
        self.named.update(each.row - (each.row > self.primary) for each in tally)
        if len(tally) > 1:
            self.unsettled.add(start)
        else:
            self.unsettled.discard(start)

    def read_column(self) -> bytes:
        while self.unsettled:
            self.read_round()
        self.decoder.finish()
        settled = (tally[0] for _, tally in sorted(self.tallies.items()))
        return b"".join(bytes([each.symbol]) * each.number for each in settled)

    def read_round(self) -> None:
        self.round += 1
        cuts = defaultdict(list)
        for position in sorted(self.named):
            if not self.is_boundary[position]:
                cuts[self.is_boundary.rindex(True, 0, position)].append(position)
        if not cuts:
            raise Damaged("a round has no cut")
        self.named.clear()
        for start, inside in cuts.items():
            tally = self.tallies[start]
            self.divide([start, *inside, start + sum(each.number for each in tally)], tally)

    def divide(self, boundaries: list[int], tally: Tally) -> None:
        """The children lie between the boundaries."""
        start, *inside, end = boundaries
        if not inside:
            self.give(start, tally)
            return
        cut = min(inside, key=lambda boundary: abs(2 * boundary - start - end))
        before = boundaries.index(cut)
        left_room, right_room = cut - start, end - cut
        left_tally, right_tally = [], []
        last = before_last = NONE_YET
        ordered = sorted(tally, key=lambda each: (-each.number, each.symbol))
        for done, (symbol, count, history, row) in enumerate(ordered, 1):
            left = min(count, left_room)
            if left > max(0, count - right_room):
                left = self.shares.share(
                    count,
                    Side(left_room, children=before),
                    Side(right_room, children=len(boundaries) - 1 - before),
                    symbol=symbol,
                    history=history,
                    last=last,
                    before_last=before_last,
                    symbols_after=len(tally) - done,
                    round_number=self.round,
                )
            right = count - left
            outcome = 1 if left == 0 else 0 if right == 0 else BOTH
            before_last, last = last, outcome
            if len(tally) > 1:
                event = 1 if outcome == BOTH else 0 if count == 1 else 2
                history = (4 * history + event) % 16
            if left:
                left_tally.append(Tallied(symbol, left, history, row))
            if right:
                right_tally.append(Tallied(symbol, right, history, row + left))
            left_room -= left
            right_room -= right
        self.divide(boundaries[: before + 1], left_tally)
        self.divide(boundaries[before:], right_tally)
