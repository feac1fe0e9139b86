"""pipelines/cm.md."""

from collections import Counter
from dataclasses import dataclass, field

from verdicts import Damaged

from pipelines.arithmetic import RangeDecoder
from pipelines.cm_features import Features, Match, last, pair
from pipelines.cm_model import AFTER, STATES, Mixer, Slot, Table

CHARACTERS = (
    b"\t \n\r.,;:!?)]}>([{<\"'`=+-*/&|_0123456789"
    b"AEIOUYBCDFGHJKLMNPQRSTVWXZaeiouyhlrnmwvbpfgkcqjxzstd"
)
# Each context is a mask and two features. "" is no feature.
SUFFIXES = [(256**length - 1, "", "") for length in (1, 2, 3, 4, 6)]
TEXT = [
    *SUFFIXES,
    *((0, "token", second) for second in ("", "last word", "marks")),
    *((0, first, "") for first in ("shape", "long shape", "line")),
    (0, "shape", "cell above"),
]
BINARY = [
    *SUFFIXES[:4],
    *((mask, "", "") for mask in (0xFF00FF, 0xFF00, 0xFFFF00, 0xE0E0E0E0E0E0)),
    *((mask, "", "") for mask in (0xFFFFFF000000, 0xFFFFFF0000000000)),
    (0, "record", "field"),
    (0xFF, "after pair", ""),
]
TABLE = [
    *SUFFIXES,
    *((0xFF, first, "") for first in ("after pair", "above")),
    (0, "token", "marks"),
    *((0, first, "") for first in ("shape", "cell", "line")),
    (0, "shape", "cell above"),
]
PROFILES = [(TEXT, (7, 16), CHARACTERS), (BINARY, (5, 12), b""), (TABLE, (7, 16), CHARACTERS)]

NONE = -1
REPEATS, LAST_SYMBOL = 1, 2  # a slot's cells 0 and 1, which follow its check


@dataclass
class Node:
    low: int
    high: int
    split: int
    cell: int
    children: dict[int, "Node"] = field(default_factory=dict)  # by bit; a leaf has no entry

    def side(self, symbol: int) -> int:
        return 1 + (symbol >= self.split) if self.low <= symbol < self.high else 0


def read_tree(decoder: RangeDecoder) -> Node:
    top: dict[int, Node] = {}
    used = Counter({0: 2})
    queue = [(0, 256, 0, 0, top, 0)]
    for low, high, depth, group, siblings, bit in queue:
        split = low + 1 + decoder.uniform(high - low - 1) if depth < 12 else (low + high) // 2
        group = split if used[group] == 14 else group
        siblings[bit] = node = Node(low, high, split, used[group])
        used[group] += 1
        for turn, (start, end) in enumerate([(low, split), (split, high)]):
            if end - start > 1:
                queue.append((start, end, depth + 1, group, node.children, turn))
    return top[0]


def decode(payload: bytes, n: int) -> bytes:
    if not payload or payload[0] >= len(PROFILES):
        raise Damaged("a cm block names no known profile")
    decoder = RangeDecoder(payload[1:])
    model = Model(decoder, payload[0], n)
    for position in range(n):
        if position % 1024 == 0:
            model.mixer.rate = 56 + 256 * 160_000 // (160_000 + position)
        model.decode_byte()
    decoder.finish()
    return bytes(model.data)


class Model:
    def __init__(self, decoder: RangeDecoder, profile: int, n: int) -> None:
        self.contexts, lengths, tail = PROFILES[profile]
        self.order = [byte for byte in range(256) if byte not in tail] + list(tail)
        self.root = read_tree(decoder)
        self.mixer = Mixer(decoder)
        self.table = Table(min(n // 2 + 256, 2**22))
        self.features = Features()
        self.short, self.long = (Match(length, min(n.bit_length(), 22)) for length in lengths)
        self.data = bytearray()

    def prediction(self, match: Match) -> int:
        return self.order.index(self.data[match.source]) if match.source else NONE

    def decode_byte(self) -> None:
        value, recent = self.features.value, last(self.data, 8)
        keys = [pair(value[a] ^ (value[b] << 32), recent & mask) for mask, a, b in self.contexts]
        roots = self.table.find(keys, 0)
        lasts = [slot[LAST_SYMBOL] if slot[REPEATS] else NONE for slot in roots]
        is_long = self.long.source and self.long.length >= self.short.length
        best = self.long if is_long else self.short
        guess = self.prediction(best)
        zeros, ones, _ = STATES[roots[3][REPEATS]]
        if best.length < 16 and not (zeros == 0 and ones >= 3 and lasts[3] == guess):
            symbol = self.walk(keys, roots, lasts, NONE)
        elif self.is_right(roots, lasts, guess, best.grade):
            symbol = guess
        else:
            symbol = self.walk(keys, roots, lasts, guess)
        for slot in roots:
            repeats = slot[REPEATS] == 0 or slot[LAST_SYMBOL] == symbol
            slot[REPEATS], slot[LAST_SYMBOL] = AFTER[slot[REPEATS]][repeats], symbol
        self.data.append(self.order[symbol])
        for follower in self.features, self.short, self.long:
            follower.follow(self.data)

    def is_right(self, roots: list[Slot], lasts: list[int], guess: int, grade: int) -> bool:
        agree = self.prediction(self.short) == self.prediction(self.long)
        shares = tuple(symbol == guess for symbol in lasts)
        places = [("shared" if shares[i] else "opposed", i, roots[i][REPEATS]) for i in range(12)]
        columns = 2 * self.short.grade + agree, 2 * self.long.grade + agree, guess
        places += [("opposed", 12 + i, column) for i, column in enumerate(columns)]
        hints = [0 if symbol == NONE else 2048 if symbol == guess else -2048 for symbol in lasts]
        names = [
            ("node", 0),
            ("guess match", grade, agree),
            ("guess byte", last(self.data, 1)),
            ("guess orders", shares[:5]),
            ("guess others", shares[5:]),
            ("guess situation", self.features.value["situation"]),
        ]
        return self.mixer.decide(places, hints, names) == 1

    def walk(self, keys: list[int], roots: list[Slot], lasts: list[int], wrong: int) -> int:
        strengths = [
            0 if lasts[i] == wrong else self.mixer.chance(("shared", i, roots[i][REPEATS])) >> 4
            for i in range(12)
        ]
        node, slots, stage = self.root, roots, 0
        while True:
            if node.cell == 0:
                slots, stage = self.table.find(keys, node.split), 2
            if node.side(wrong) and node.side(wrong) - 1 not in node.children:
                bit = 2 - node.side(wrong)
            else:
                hints = [(0, -1, 1)[node.side(lasts[i])] * strengths[i] for i in range(12)]
                bit = self.branch(node, slots, hints, stage, node.side(wrong))
            if bit not in node.children:
                return node.split - 1 + bit
            node, stage = node.children[bit], max(stage, 1)

    def branch(
        self, node: Node, slots: list[Slot], hints: list[int], stage: int, wrong: int
    ) -> int:
        histories = [slot[1 + node.cell] for slot in slots]
        seen = tuple(history > 0 for history in histories)
        sides = [node.side(self.prediction(match)) for match in (self.short, self.long)]
        agree = sides[0] == sides[1]
        columns, classes = list(histories), []
        for match, side in zip((self.short, self.long), sides, strict=True):
            flag = agree if match is self.short else match.grade > 15
            columns.append(match.grade + 64 * (side - 1) + 128 * agree if side else 0)
            classes.append(1 + match.grade % 16 // 2 + 8 * flag if side else 0)
        places = [("branches", row, column) for row, column in enumerate([*columns, node.split])]
        names = [
            ("node", node.split),
            ("wrong", min(node.high - node.low, 31), wrong) if wrong else ("matches", *classes),
            ("byte", last(self.data, 1), stage == 0),
            ("order", sum(seen[:5]), stage),
            ("others", seen[5:]),
            ("situation", self.features.value["situation"]),
        ]
        bit = self.mixer.decide(places, hints, names)
        for slot, history in zip(slots, histories, strict=True):
            slot[1 + node.cell] = AFTER[history][bit]
        return bit
