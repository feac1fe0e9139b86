"""Predicts a run's rank and length, each as one of 32 symbols (spec/pipelines/rank.md).

Lane i of a vector answers "is the symbol i, given that it is no less?". Its log-odds are the sum
of a few rows, each picked by a context, and all rows learn by gradient descent on the one error.
A running product of the answers gives the cumulative distribution with no division.
"""

import itertools
import math
from typing import Any

from bwtar.codecs.pipelines.rank_tables import SYMBOLS
from bwtar.codecs.pipelines.rank_tuning import TUNING
from bwtar.native.lang import I16, I32, I64, U8, U16, cast, inline
from bwtar.native.scalar import bit_length, fill_bytes, unlikely
from bwtar.native.vector import (
    Vector,
    blend,
    convert,
    load,
    minimum,
    multiply_high,
    saturating_add,
    shuffler,
    splat,
    store,
)


class Logits(Vector, bits=16, lanes=SYMBOLS, signed=True): ...


class Shares(Vector, bits=16, lanes=SYMBOLS): ...


RANK, LENGTH = 0, 1
_TABLES = 6
_FADING = 2
_STEP_BITS = 4

_AT = dict(zip(TUNING, itertools.accumulate(map(len, TUNING.values()), initial=0), strict=False))
_RATES, _FADES, _BIAS = _AT["rank rates"], _AT["rank fades"], _AT["rank bias"]
_COOLING, _WARMING, _HASTE = _AT["cooling"], _AT["warming"], _AT["haste"]

_ROWS = 1 + 256 * (_TABLES - 1)
_PACE = 2 * _ROWS * SYMBOLS
_BYTES = _PACE + 2 * _TABLES * SYMBOLS
_END = _BYTES + 256 * 16

_SEEN, _HEAT, _ENTRY, _MEAN_LENGTH, _LAST = 0, 1, 4, 5, 6
RECENT = 8
_RANK1, _RANK2, _MEAN_RANK, _LENGTH1, _LENGTH2, _ALL_LENGTH, _GAP = range(7)

_LANES = I16(range(SYMBOLS))
_CEILING = U16([(1 << 16) - SYMBOLS] * (SYMBOLS - 1) + [0])
_FLOOR = U16(reversed(range(SYMBOLS)))
_ROOT = U8(map(math.isqrt, range(256)))
_LEVEL = U8(
    [
        0,
        1,
        2,
        3,
        4,
        5,
        6,
        6,
        7,
        7,
        8,
        8,
        9,
        9,
        10,
        10,
        11,
        11,
        11,
        12,
        12,
        12,
        12,
        13,
        13,
        13,
        13,
        14,
        14,
        14,
        15,
        15,
    ]
)


def _doubling(span: int) -> tuple[Any, Any]:
    return (
        shuffler(*[(i & -span) - 1 if i & span else i for i in range(SYMBOLS)]),
        shuffler(*[i + SYMBOLS if i & span else i for i in range(SYMBOLS)]),
    )


(_s1, _m1), (_s2, _m2), (_s4, _m4), (_s8, _m8), (_s16, _m16) = map(_doubling, (1, 2, 4, 8, 16))


@inline
def reset(model: I16, recent: I64, tuning: I16) -> None:
    fill_bytes(model, 0, 2 * _END)
    fill_bytes(recent, 0, 8 * RECENT)


@inline
def begin_run(model: I16, recent: I64, tuning: I16, byte: int, clock: int) -> I32:
    if unlikely(clock & 255 == 0):
        haste = 16 + tuning[_HASTE] * tuning[_HASTE + 1] // (tuning[_HASTE + 1] + (clock >> 2))
        for table in range(2 * _TABLES):
            rate = min(tuning[_RATES + table] * haste >> 4, 30000)
            store(model + _PACE + table * SYMBOLS, splat(Logits, rate))
    own = cast(I32, model + _BYTES) + 8 * byte
    gap = min(clock - own[_SEEN], 65535)
    own[_SEEN] = clock
    recent[_GAP] = gap
    for each in range(3):
        own[_HEAT + each] = own[_HEAT + each] * max(65536 - gap * tuning[_COOLING + each], 0) >> 16
    return own


@inline
def _row(model: I16, rows: I64, number: int, table: int) -> I16:
    return model + (number * _ROWS + 256 * table - 255 + rows[table]) * SYMBOLS


@inline
def rank_rows(rows: I64, recent: I64, own: I32, byte: int) -> None:
    fast, medium, slow = (
        _ROOT[own[_HEAT] >> 8],
        _ROOT[own[_HEAT + 1] >> 8],
        _ROOT[own[_HEAT + 2] >> 8],
    )
    rows[0] = 255
    rows[1] = byte
    rows[2] = slow * 16 + medium
    rows[3] = recent[_RANK2] * 16 + recent[_RANK1]
    rows[4] = (recent[_MEAN_RANK] >> 8) * 16 + fast
    rows[5] = own[_ENTRY] * 16 + _ROOT[own[_MEAN_LENGTH] >> 4]


@inline
def length_rows(rows: I64, recent: I64, own: I32, byte: int, rank_symbol: int) -> None:
    fast, medium = _ROOT[own[_HEAT] >> 8], _ROOT[own[_HEAT + 1] >> 8]
    rows[0] = 255
    rows[1] = byte
    rows[2] = _LEVEL[rank_symbol] * 16 + _ROOT[own[_MEAN_LENGTH] >> 4]
    rows[3] = own[_ENTRY] * 16 + medium
    rows[4] = recent[_LENGTH1] * 16 + recent[_LENGTH2]
    rows[5] = _ROOT[recent[_ALL_LENGTH] >> 4] * 16 + fast


@inline
def end_run(recent: I64, tuning: I16, own: I32, rank_symbol: int, length_symbol: int) -> None:
    rank, length = _LEVEL[rank_symbol], _LEVEL[length_symbol]
    recent[_RANK2], recent[_RANK1] = recent[_RANK1], rank
    recent[_LENGTH2], recent[_LENGTH1] = recent[_LENGTH1], length
    recent[_MEAN_RANK] += (rank * 272 - recent[_MEAN_RANK]) >> 3
    recent[_ALL_LENGTH] += (length * 272 - recent[_ALL_LENGTH]) >> 2
    own[_MEAN_LENGTH] += (length * 272 - own[_MEAN_LENGTH]) >> 2
    own[_ENTRY] = rank
    for each in range(3):
        own[_HEAT + each] = min(own[_HEAT + each] + tuning[_WARMING + each], 65535)


@inline
def predict(model: I16, rows: I64, tuning: I16, number: int) -> tuple[Shares, Shares]:
    logits = load(Logits, tuning + _BIAS + number * SYMBOLS)
    for table in range(_TABLES):
        logits = saturating_add(logits, load(Logits, _row(model, rows, number, table)))
    sign = convert(Shares, logits >> 15)
    near = (convert(Shares, logits) ^ sign ^ 32767) << 1
    near = multiply_high(near, near)
    passes = multiply_high(near, near >> 1) ^ sign
    above = minimum(passes, load(Shares, _CEILING))
    above = _m1(above, multiply_high(above, _s1(above, above)))
    above = _m2(above, multiply_high(above, _s2(above, above)))
    above = _m4(above, multiply_high(above, _s4(above, above)))
    above = _m8(above, multiply_high(above, _s8(above, above)))
    above = _m16(above, multiply_high(above, _s16(above, above)))
    return passes, above + load(Shares, _FLOOR)


@inline
def learn(
    model: I16, rows: I64, tuning: I16, number: int, passes: Shares, symbol: int, clock: int
) -> None:
    lanes = load(Logits, _LANES)
    asked = lanes <= symbol
    error = convert(Logits, passes >> 1)
    error = blend(lanes < symbol, error - 32767, error)
    for table in range(_TABLES):
        place = _row(model, rows, number, table)
        row = load(Logits, place)
        step = multiply_high(
            error, load(Logits, model + _PACE + (number * _TABLES + table) * SYMBOLS)
        )
        if table < _FADING:
            step -= multiply_high(row, tuning[_FADES + number * _FADING + table])
        step = (step + 8) >> _STEP_BITS
        store(place, blend(asked, saturating_add(row, step), row))
