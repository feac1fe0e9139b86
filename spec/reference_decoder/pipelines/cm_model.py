"""pipelines/cm.md, "Histories", "Slots" and "Mixing"."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cache

from fields import clamp

from pipelines.arithmetic import RangeDecoder, squash, stretch
from pipelines.cm_features import scatter

Slot = list[int]  # the check, and then the cells


def make_histories() -> tuple[list[tuple[int, int, int]], list[list[int]]]:
    states, after = [(0, 0, 0)], []
    for state in states:
        numbers = []
        for bit in 0, 1:
            same, other = state[bit] + 1, state[1 - bit]
            if other > 2:
                other = min(other // 2 + 1, 5)
            if max(same, other) > (48, 28, 12, 8, 6, 5)[min(same, other)]:
                same -= 1
            successor = (other, same, 1) if bit else (same, other, 0)
            if successor not in states:
                states.append(successor)
            numbers.append(states.index(successor))
        after.append(numbers)
    spare = 256 - len(states)
    return states + [states[0]] * spare, after + [after[0]] * spare


STATES, AFTER = make_histories()
known_stretch = cache(stretch)


class Table:
    def __init__(self, size: int) -> None:
        self.size = size
        self.buckets: dict[int, list[Slot]] = defaultdict(lambda: [[0] * 15 for _ in range(4)])

    def find(self, keys: Sequence[int], group: int) -> list[Slot]:
        found = []
        for i, key in enumerate(keys):
            h = scatter(key + 256 * i + group)
            bucket, check = self.buckets[h * self.size >> 64], (h >> 16) % 2**16
            slot = next((each for each in bucket if each[0] == check), None)
            if slot is None:
                slot = min(bucket, key=lambda each: each[1])
                slot[:] = [check] + [0] * 14
            found.append(slot)
        return found


Place = tuple[str, int, int]  # a map's name, a row and a column


class Mixer:
    def __init__(self, decoder: RangeDecoder) -> None:
        self.decoder = decoder
        self.rate = 0
        self.chances: dict[Place, int] = {}
        self.sets: dict[Hashable, list[int]] = defaultdict(lambda: [0] * 32)
        for node in range(256):
            self.sets["node", node][:16] = [2000] * 16

    def chance(self, place: Place) -> int:
        _, row, column = place
        if place in self.chances:
            return self.chances[place]
        zeros, ones, _ = STATES[column if row < 12 else 0]
        return 65536 * (3 * ones + 1) // (3 * (zeros + ones) + 2)

    def decide(self, places: Sequence[Place], hints: list[int], names: Sequence[Hashable]) -> int:
        chances = [self.chance(place) for place in places]
        x = [8 * known_stretch(chance) for chance in chances] + [2048] + hints + [0] * 4
        sets = [self.sets[name] for name in names]
        w = sets[0]
        for weights in sets[1:]:
            w = [clamp(a + b, -32768, 32767) for a, b in zip(w, weights, strict=True)]
        total = sum((a * b) >> 16 for a, b in zip(w, x, strict=True))
        p = squash(((total + 32768) % 65536 - 32768 + 12) >> 1)
        bit = self.decoder.bit(p)
        error = 65536 * bit - p
        if abs(error) > 512:
            steps = [(((value * ((error * self.rate) >> 13)) >> 16) + 1) >> 1 for value in x]
            for weights in sets:
                weights[:] = [
                    clamp(a + b, -32768, 32767) for a, b in zip(weights, steps, strict=True)
                ]
        for place, chance in zip(places, chances, strict=True):
            self.chances[place] = chance + ((65790 * bit - chance) >> 8)
        return bit
