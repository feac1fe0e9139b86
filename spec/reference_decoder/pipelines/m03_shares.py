"""pipelines/m03.md, "Shares"."""

from bisect import bisect_right
from collections import defaultdict
from typing import NamedTuple

from fields import clamp

from pipelines.arithmetic import RangeDecoder, squash

CLASSES = (2, 3, 4, 5, 6, 7, 8, 12, 16, 24, 32, 64, 128, 256, 512)
BOTH, NONE_YET = 2, 3  # The outcomes other than all left (0) and all right (1).


def log(x: int) -> int:
    e = x.bit_length() - 1
    return 8 * e + ((8 * x) >> e) - 8


def class_(x: int) -> int:
    return bisect_right(CLASSES, x)


def limit(x: int) -> int:
    return clamp(x, -32768, 32767)


def below(decoder: RangeDecoder, total: int) -> int:
    high = 65536 * decoder.uniform((total + 65535) // 65536) if total > 65536 else 0
    return high + decoder.uniform(min(total - high, 65536))


class Side(NamedTuple):
    room: int
    children: int

    def crowding(self) -> int:
        return 0 if self.children == 1 else 1 if self.children < self.room else 2


class Slot:
    def __init__(self) -> None:
        self.weight = [0] * 8
        self.rate = [20000] * 8


class Shares:
    def __init__(self, decoder: RangeDecoder) -> None:
        self.decoder = decoder
        self.slots: dict[tuple[int, ...], Slot] = defaultdict(Slot)  # By table, then key.
        self.picked: list[Slot] = []

    def share(
        self,
        count: int,
        left: Side,
        right: Side,
        *,
        symbol: int,
        history: int,
        last: int,
        before_last: int,
        symbols_after: int,
        round_number: int,
    ) -> int:
        """How many of the symbol's `count` occurrences are on the left."""
        flipped = left.room > right.room
        small_side, large_side = (right, left) if flipped else (left, right)
        small, large = small_side.room, large_side.room

        def mirrored(outcome: int) -> int:
            return 1 - outcome if flipped and outcome < BOTH else outcome

        expectation = clamp((log(count) + log(small) - log(small + large) + 28) >> 2, 0, 15)
        if count == small == large:
            shape = 5
        else:
            shape = (count >= small) + (count > small) + (count >= large) + (count > large)
        self.picked = [
            self.slots[1, class_(count), class_(small)],
            self.slots[2, small_side.crowding(), large_side.crowding(), expectation],
            self.slots[3, shape, min(count, 4), mirrored(before_last), history],
            self.slots[4, shape, mirrored(last), class_(symbols_after)],
            self.slots[5, class_(round_number), flipped],
            self.slots[6, class_(round_number), symbol],
        ]

        low, high = max(0, count - large), min(count, small)
        if high - low > 1 and self.decide(1):
            pivot = count * small // (small + large)
            x = low + 1 if high - low == 2 else self.inside(low + 1, high - 1, pivot)
        else:
            kind = 2 if high - low > 1 else 0
            x = high if self.decide(kind, 16 * (log(small) - log(large))) else low
        return count - x if flipped else x

    def decide(self, kind: int, prior: int = 0) -> int:
        total = 0
        for slot in self.picked:
            total = limit(total + slot.weight[kind])
        p = squash((total >> 3) + prior)
        bit = self.decoder.bit(p)
        error = (65536 * bit - p) >> 5
        evidence = (p * (65536 - p)) >> 18
        for slot in self.picked:
            rate = slot.rate[kind]
            slot.weight[kind] = limit(slot.weight[kind] + ((((error * rate) >> 16) + 1) >> 1))
            slot.rate[kind] -= (rate * ((rate * evidence) >> 16)) >> 16
        return bit

    def inside(self, low: int, high: int, pivot: int) -> int:
        pivot = clamp(pivot, low, high - 1)
        above = self.decide(3)
        room = high - pivot if above else pivot - low + 1
        width = 1 << (((high - low).bit_length() + (pivot - low + 1).bit_length() - 2) >> 2)
        passed, kind = 0, 4
        while room > width and kind < 8:
            if self.decide(kind):
                passed += width
                room -= width
                width *= 2
                kind += 1
            else:
                room = width
        if room > 1:
            passed += below(self.decoder, room)
        return pivot + 1 + passed if above else pivot - passed
