"""filters/repeats.md."""

from collections import defaultdict
from collections.abc import Hashable

from fields import Fields, unfold
from pipelines.arithmetic import Counter, RangeDecoder, fresh_counters
from verdicts import Damaged, within

from filters.common import word, word_at

PATCH, SAME, NEAR, FAR = KINDS = range(4)

Tree = dict[Hashable, Counter]


def read_tree(decoder: RangeDecoder, tree: Tree, bits: int) -> int:
    node = 1
    for _ in range(bits):
        node = 2 * node + decoder.counted(tree[node], 30)
    return node - (1 << bits)


class Model:
    def __init__(self, decoder: RangeDecoder) -> None:
        self.decoder = decoder
        self.exponent = fresh_counters()
        self.mantissa: dict[int, Tree] = defaultdict(fresh_counters)

    def number(self) -> int:
        exponent = read_tree(self.decoder, self.exponent, 5)
        bits = min(exponent, 4)
        value = (1 << bits) + read_tree(self.decoder, self.mantissa[exponent], bits)
        left = exponent - bits
        while left > 0:
            bits = min(left, 16)
            value = (value << bits) + self.decoder.uniform(1 << bits)
            left -= bits
        return value - 1

    def nonzero(self) -> int:
        return unfold(self.number() + 1)


def undo(side: bytes, filtered: bytes, size: int) -> bytes:
    decoder = RangeDecoder(side)
    kinds = [fresh_counters() for _ in KINDS]
    gaps = {kind: Model(decoder) for kind in (SAME, NEAR, FAR)}
    lengths = [Model(decoder) for _ in KINDS]
    near, far, places, changes = (Model(decoder) for _ in range(4))
    recent = [0] * 64
    literals = Fields(filtered, "the series of literals")
    output = bytearray()

    missing = size - within(len(filtered), 1, size, "the number of literals")
    kind, distance = FAR, 0
    while missing > 0:
        kind = read_tree(decoder, kinds[kind], 2)
        if kind == PATCH:
            place = within(places.number(), 0, len(recent), "the place of a change")
            change = recent[place - 1] if place else changes.nonzero()
            del recent[place - 1 if place else -1]
            recent.insert(0, change)
            if distance < 4 or missing < 4:
                raise Damaged("a patch has no word to copy, or no room")
            output += word(word_at(output, len(output) - distance) + change)
            missing -= 4
            length = lengths[PATCH].number()
        else:
            output += literals.take(gaps[kind].number())
            if kind == NEAR:
                distance += near.nonzero()
            if kind == FAR:
                distance = far.number() + 1
            within(distance, 1, len(output), "a match's distance")
            length = lengths[kind].number() + 1
        for _ in range(within(length, 0, missing, "a match's length")):
            output.append(output[-distance])
        missing -= length
    decoder.finish()
    return bytes(output + literals.rest())
