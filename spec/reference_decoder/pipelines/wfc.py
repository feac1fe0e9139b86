"""pipelines/wfc.md."""

from collections import deque

from pipelines import runs
from pipelines.arithmetic import RangeDecoder, fresh_counters, log, zero_mixers
from pipelines.runs import NumberModel, Runs, size

# By the number of binary digits in an age. The last is for the age at which a run stops counting.
LEVEL = (16384, 7045, 3029, 1303, 560, 241, 104, 45, 19, 8, 4, 2, 0)
NEAR_AGE, FAR_AGE, LAST_AGE = 16, 512, 2048
ASKING = (
    (-1700, 29600, 11000, 3100, -13900, 19800, 7900, -1600),
    (-3400, 12300, 11500, 10200, -6000, 17100, 4200, 8300),
)
SPELLING = (-3000, 19300, 2300, 6400, 16400, 35000, 3300, 500)


def decode(payload: bytes, n: int) -> bytes:
    return runs.decode(payload, n, lambda decoder: Model(decoder).read_runs())


def odds(a: int, b: int) -> int:
    return log(a) - log(b)


def under(node: int) -> range:
    """The bytes at or under a node of the tree."""
    height = 9 - node.bit_length()
    return range((node << height) - 256, ((node + 1) << height) - 256)


def side(byte: int, node: int) -> int:
    return -256 if byte in under(2 * node) else 256 if byte in under(2 * node + 1) else 0


def sum_over(values: list[int], chosen: set[int]) -> int:
    return sum(values[byte] for byte in chosen)


class Weights:
    def __init__(self) -> None:
        self.weight = [8] * 256
        self.near = [0] * 256
        self.far = [0] * 256
        self.by_age: deque[tuple[int, int]] = deque(maxlen=LAST_AGE + 1)

    def count(self, byte: int, length: int) -> None:
        mass = 2 + min((length - 1).bit_length(), 2)
        self.by_age.appendleft((byte, mass))
        self.weight[byte] += mass * LEVEL[0]
        self.near[byte] += mass
        self.far[byte] += mass
        for bits in range(1, (len(self.by_age) - 1).bit_length() + 1):
            age = 2 ** (bits - 1)
            byte, mass = self.by_age[age]
            self.weight[byte] += mass * (LEVEL[bits] - LEVEL[bits - 1])
            if age == NEAR_AGE:
                self.near[byte] -= mass
            if age == FAR_AGE:
                self.far[byte] -= mass


class Model(Weights):
    def __init__(self, decoder: RangeDecoder) -> None:
        super().__init__()
        self.decoder = decoder
        self.asking = [list(weights) for weights in ASKING]
        self.spelling = list(SPELLING)
        self.by_rank, self.by_node = zero_mixers(), zero_mixers()
        self.pair, self.triple, self.pair_node = (fresh_counters() for _ in range(3))
        self.alone, self.single_node = fresh_counters(), fresh_counters()
        self.last_seen, self.last_size = [0] * 256, [0] * 256
        self.previous = self.second = 0
        self.time = 1
        self.misses = 4096
        self.lengths = NumberModel(decoder)

    def read_runs(self) -> Runs:
        while True:
            ranked = sorted(range(256), key=self.weight.__getitem__)[::-1]
            ranked.remove(self.previous)
            byte = self.read_byte(ranked)
            rank = 255 if byte == self.previous else ranked.index(byte)
            hint = odds(self.weight[byte], sum(self.weight) >> 3)
            length = self.lengths.number(byte, size(rank + 1), hint)
            yield byte, length

            self.count(byte, length)
            self.last_seen[byte] = self.time
            self.last_size[byte] = size(length)
            self.misses += ((4096 if rank >= 5 else 0) - self.misses) >> 5
            self.second, self.previous = self.previous, byte
            self.time += 1

    def read_byte(self, ranked: list[int]) -> int:
        left = set(ranked)
        if self.misses < 2048:
            for rank, candidate in enumerate(ranked[:5]):
                left.remove(candidate)
                if self.ask(rank, candidate, left):
                    return candidate
        node = 1
        while node < 256:
            node = 2 * node + self.spell(node, left)
        return node - 256

    def ask(self, rank: int, candidate: int, left: set[int]) -> int:
        context = (((256 * self.second + self.previous) * 40503) >> 8) % 256
        c1 = self.pair[self.previous, candidate]
        c2 = self.triple[context, candidate ^ self.previous]
        c3 = self.alone[candidate, min(rank, 2)]
        x = (
            256,
            odds(self.weight[candidate], sum_over(self.weight, left)),
            odds(2 * self.near[candidate] + 1, 2 * sum_over(self.near, left) + 4),
            odds(2 * self.far[candidate] + 1, 2 * sum_over(self.far, left) + 4),
            odds(min(self.time - self.last_seen[candidate], 4096), 8),
            c1.opinion(),
            c2.opinion(),
            c3.opinion(),
        )
        special = self.by_rank[rank, self.last_size[candidate]]
        found = self.decoder.mixed(self.asking[min(rank, 1)], special, x)
        c1.learn(found, 30)
        c2.learn(found, 30)
        c3.learn(found, 12)
        return found

    def spell(self, node: int, left: set[int]) -> int:
        children = [left.intersection(under(2 * node + bit)) for bit in (0, 1)]
        weight_0, weight_1 = (sum_over(self.weight, child) for child in children)
        far_0, far_1 = (sum_over(self.far, child) for child in children)
        c1 = self.single_node[node]
        c2 = self.pair_node[self.previous, node]
        x = (
            256,
            odds(weight_1 + 8, weight_0 + 8),
            odds(2 * far_1 + 1, 2 * far_0 + 1),
            c1.opinion(),
            c2.opinion(),
            2048 * (min(weight_1, 1) - min(weight_0, 1)),
            side(self.previous, node),
            side(self.second, node),
        )
        bit = self.decoder.mixed(self.spelling, self.by_node[node], x)
        c1.learn(bit, 4)
        c2.learn(bit, 20)
        return bit
