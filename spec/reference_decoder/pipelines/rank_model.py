"""pipelines/rank.md, "The model". Throughout, `h` is 0 for the rank and 1 for the length."""

from collections.abc import Callable
from functools import cache, partial

from pipelines import rank_tables as tables

Row = list[list[int]]

# The steps of "Predict" that multiply `p[i]` by an earlier `p`, in order.
PRODUCTS = [
    (i, i - i % span - 1) for span in (1, 2, 4, 8, 16) for i in range(32) if (i // span) % 2
]
# The `k` of each chosen row, which picks its rate.
RATE_OF_CHOSEN = (1, 2, 2, 2, 0, 2)


def clamp(x: int) -> int:
    return -32768 if x < -32768 else 32767 if x > 32767 else x


def zero(r: int, h: int, band: int) -> int:
    return 0


def trait_start(t: int, r: int, h: int, band: int) -> int:
    return (r >> 4) * tables.SLOPE[t][h][band] + (r % 16) * tables.SLOPE[t + 3][h][band]


def history_start(r: int, h: int, band: int) -> int:
    return (
        tables.BIAS[h][band]
        + ((r >> 2) % 8) * tables.RANK_SLOPE[h][band]
        + (r % 4) * tables.LENGTH_SLOPE[h][band]
    )


def rows(start: Callable[[int, int, int], int]) -> list[Row]:
    return [[[start(r, h, band) for band in tables.BAND] for h in (0, 1)] for r in range(256)]


@cache
def chance_to_pass(x: int) -> int:
    root = max(55108 - 2 * x if x >= 0 else 55109 + 2 * x, 0)
    square = (root * root) >> 16
    tail = (square * square) >> 16
    return tail if x >= 0 else 65535 - tail


def bounds(passes: list[int]) -> list[int]:
    p = [min(chance, 65504) for chance in passes]
    p[31] = 0
    for i, earlier in PRODUCTS:
        p[i] = (p[i] * p[earlier]) >> 16
    return [p[i] + 31 - i for i in range(32)]


class Model:
    def __init__(self) -> None:
        self.shared = [[0] * 32, [0] * 32]
        self.by_byte = rows(zero)
        self.by_trait = [rows(partial(trait_start, t)) for t in range(3)]
        self.by_history = rows(history_start)
        self.history = 0
        self.traits = [[0] * 6 for _ in range(256)]
        self.seen = [0] * 256
        self.chosen: list[Row] = []
        self.passes: list[list[int]] = []

    def predict(self, byte: int, clock: int) -> list[list[int]]:
        traits, gap = self.traits[byte], clock - self.seen[byte]
        for t, cooling in enumerate(tables.COOLING):
            if cooling > 0:
                loss = min(gap, 65535 // cooling) * cooling
                traits[t] -= (traits[t] * loss) >> 16
        grade = [trait >> 11 for trait in traits]
        self.chosen = [
            self.by_byte[byte],
            *(self.by_trait[t][16 * grade[t] + grade[t + 3]] for t in range(3)),
            self.shared,
            self.by_history[self.history],
        ]
        self.passes = []
        for h in 0, 1:
            x = [0] * 32
            for row in self.chosen:
                x = [clamp(total + part) for total, part in zip(x, row[h], strict=True)]
            self.passes.append(list(map(chance_to_pass, x)))
        return list(map(bounds, self.passes))

    def learn(self, byte: int, clock: int, symbol: tuple[int, int]) -> None:
        haste = tables.HASTE
        sixteenths = 16 + (haste[0] * haste[1]) // (haste[1] + 16 * (clock >> 8))
        dither = (7 * clock) % 16
        for h in 0, 1:
            for row, k in zip(self.chosen, RATE_OF_CHOSEN, strict=True):
                rate = min((tables.RATE[k][h] * sixteenths) >> 4, 30000)
                for i in range(symbol[h] + 1):
                    error = (self.passes[h][i] >> 1) - (32768 if i < symbol[h] else 0)
                    step = (error * rate) >> 16
                    if k == 1:
                        step -= (row[h][i] * tables.FADE[h]) >> 16
                    row[h][i] = clamp(row[h][i] + ((step + dither) >> 4))

        traits = self.traits[byte]
        level = [tables.LEVEL[h][symbol[h]] for h in (0, 1)]
        for t in range(6):
            target = (
                level[0] * tables.WEIGHT[0][t] + level[1] * tables.WEIGHT[1][t] + tables.BASE[t]
            )
            move = ((min(target, 32767) - traits[t]) * tables.WARMING[t]) >> 16
            traits[t] = max(traits[t] + 2 * move, 0)
        self.seen[byte] = clock
        classes = 4 * tables.CLASS[0][symbol[0]] + tables.CLASS[1][symbol[1]]
        self.history = 32 * ((self.history >> 2) % 8) + classes
