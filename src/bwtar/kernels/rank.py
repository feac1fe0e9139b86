"""Codes one segment's runs with two interleaved rANS states (spec/pipelines/rank.md).

One state carries the ranks and the other the lengths, so that neither waits for the other. A state
lies in [2**32, 2**64), read as unsigned, and one refill covers a symbol and its raw bits.
"""

import itertools

from bwtar.codecs.pipelines.rank_tables import CHUNK, LENGTH_BITS, PIECE, RANK_BITS, SYMBOLS
from bwtar.kernels.rank_model import (
    LENGTH,
    RANK,
    RECENT,
    Shares,
    begin_run,
    end_run,
    learn,
    length_rows,
    predict,
    rank_rows,
    reset,
)
from bwtar.kernels.rank_runs import LENGTH_SHIFT, RANK_SHIFT, WIDTH, requeue
from bwtar.native.lang import I16, I64, U8, U16, U32, address, cast, inline, kernel, stack
from bwtar.native.scalar import (
    below,
    choose,
    copy_bytes,
    count_ones,
    divide,
    fill_bytes,
    likely,
    shift_right,
    wrapping_add,
    wrapping_mul,
)
from bwtar.native.vector import U8x64, lane, load, mask_bits, splat, store

_FAILED = -1
_LOWEST_STATE = 1 << 32
_STATE_BYTES = 16
_SPREAD = 2 * SYMBOLS  # a distribution in memory: 2**16 wrapped to 0, then its bounds
_QUEUE = 256 + WIDTH
_SHORT = 256  # lengths up to this have their own entry in `_SYMBOL_OF`, and the rest share


def _firsts(widths: tuple[int, ...]) -> list[int]:
    return list(itertools.accumulate([1 << bits for bits in widths[:-1]], initial=1))


def _symbols(widths: tuple[int, ...]) -> list[int]:
    return [symbol for symbol, bits in enumerate(widths) for _ in range(1 << bits)]


_BITS = U8(RANK_BITS + LENGTH_BITS)
_FIRST = U16(_firsts(RANK_BITS) + _firsts(LENGTH_BITS))
_RANK_SYMBOL = U8(_symbols(RANK_BITS))
_LENGTH_SYMBOL = U8(_symbols(LENGTH_BITS)[:_SHORT] + _symbols(LENGTH_BITS)[_SHORT::_SHORT])


@inline
def _interval(spread: U16, bounds: Shares, symbol: int) -> tuple[int, int]:
    """The symbol's first slot, and its number of slots."""
    store(spread + SYMBOLS, bounds)
    start = spread[SYMBOLS + symbol]
    return start, (spread[SYMBOLS + symbol - 1] - start) & 0xFFFF


@inline
def _note(step: U16, spread: U16, bounds: Shares, number: int, symbol: int, value: int) -> None:
    """Record what `_push` needs, as rANS encodes in reverse."""
    step[0], step[1] = _interval(spread, bounds, symbol)
    step[2] = _BITS[number * SYMBOLS + symbol]
    step[3] = value - _FIRST[number * SYMBOLS + symbol]


@inline
def _push(state: int, words: U32, step: U16) -> tuple[int, U32]:
    start, slots, bits, raw = step[0], step[1], step[2], step[3]
    full = shift_right(state, 48 - bits) >= slots
    words[-1] = state
    state = choose(full, shift_right(state, 32), state) << bits | raw
    skipped = wrapping_mul(divide(state, slots), (1 << 16) - slots)
    return wrapping_add(wrapping_add(state, start), skipped), words - full


@inline
def _pop(
    state: int, words: U32, spread: U16, bounds: Shares, number: int
) -> tuple[int, U32, int, int]:
    """Returns the new state and place in the stream, the symbol, and the value."""
    slot = state & 0xFFFF
    symbol = count_ones(mask_bits(bounds > slot))
    start, slots = _interval(spread, bounds, symbol)
    state = wrapping_add(wrapping_mul(shift_right(state, 16), slots), slot - start)
    bits = _BITS[number * SYMBOLS + symbol]
    value = _FIRST[number * SYMBOLS + symbol] + (state & ((1 << bits) - 1))
    state = shift_right(state, bits)
    low = below(state, _LOWEST_STATE)
    return choose(low, state << 32 | words[0], state), words + low, symbol, value


@kernel
def encode(records: U32, count: int, out: U8, model: I16, steps: U16, tuning: I16) -> int:
    """Code `count` records and return the size. `out` lies before them, and grows over those done.

    `steps` has 16 bytes for each run of a chunk, and 32 more.
    """
    recent, spread = stack(I64, RECENT), stack(U16, _SPREAD)
    rows = stack(I64, 8)
    spread[SYMBOLS - 1] = 0
    reset(model, recent, tuning)
    size = 0
    for first in range(0, count, CHUNK):
        last = min(first + CHUNK, count)
        step = steps + _STATE_BYTES // 2
        for clock in range(first, last):
            record = records[clock]
            byte, rank, length = record & 255, record >> RANK_SHIFT & 255, record >> LENGTH_SHIFT
            rank_symbol = _RANK_SYMBOL[rank - 1]
            length_symbol = _LENGTH_SYMBOL[min(length - 1, _SHORT - 1 + ((length - 1) >> 8))]
            own = begin_run(model, recent, tuning, byte, clock)

            rank_rows(rows, recent, own, byte)
            passes, bounds = predict(model, rows, tuning, RANK)
            _note(step, spread, bounds, RANK, rank_symbol, rank)
            learn(model, rows, tuning, RANK, passes, rank_symbol, clock)

            length_rows(rows, recent, own, byte, rank_symbol)
            passes, bounds = predict(model, rows, tuning, LENGTH)
            _note(step + 4, spread, bounds, LENGTH, length_symbol, length)
            learn(model, rows, tuning, LENGTH, passes, length_symbol, clock)

            end_run(recent, tuning, own, rank_symbol, length_symbol)
            step += 8

        # The words overwrite the steps from the end, more slowly than these are used up.
        end = words = cast(U32, step + 8)
        rank_state = length_state = _LOWEST_STATE
        for _ in range(first, last):
            step -= 8
            length_state, words = _push(length_state, words, step + 4)
            rank_state, words = _push(rank_state, words, step)
        states = cast(I64, words) - 2
        states[0], states[1] = rank_state, length_state
        written = address(end) - address(states)
        if address(out) + size + written > address(records + last):
            return _FAILED
        copy_bytes(out + size, states, written)
        size += written
    return size


@kernel
def decode(payload: U8, payload_size: int, column: U8, size: int, model: I16, tuning: I16) -> int:
    """Fill `column` from a payload that is not empty. Returns 0, or a negative status."""
    recent, spread, queue = stack(I64, RECENT), stack(U16, _SPREAD), stack(U8, _QUEUE)
    rows = stack(I64, 8)
    spread[SYMBOLS - 1] = 0
    reset(model, recent, tuning)
    distinct = payload[0] + 1
    if distinct >= payload_size:
        return _FAILED
    fill_bytes(queue, 0, _QUEUE)
    copy_bytes(queue, payload + 1, distinct)
    head = load(U8x64, queue)
    words, end = cast(U32, payload + 1 + distinct), address(payload) + payload_size
    clock = 0
    while size:
        rank_state, length_state = cast(I64, words)[0], cast(I64, words)[1]
        words += _STATE_BYTES // 4
        last = clock + CHUNK
        while size and clock < last:
            byte = lane(head, 0)
            own = begin_run(model, recent, tuning, byte, clock)

            rank_rows(rows, recent, own, byte)
            passes, bounds = predict(model, rows, tuning, RANK)
            rank_state, words, rank_symbol, rank = _pop(rank_state, words, spread, bounds, RANK)
            learn(model, rows, tuning, RANK, passes, rank_symbol, clock)

            length_rows(rows, recent, own, byte, rank_symbol)
            passes, bounds = predict(model, rows, tuning, LENGTH)
            length_state, words, length_symbol, length = _pop(
                length_state, words, spread, bounds, LENGTH
            )
            learn(model, rows, tuning, LENGTH, passes, length_symbol, clock)

            end_run(recent, tuning, own, rank_symbol, length_symbol)
            clock += 1
            if address(words) > end or rank > 255 or length > size:
                return _FAILED
            if likely(length <= WIDTH and size >= WIDTH):
                store(column, splat(U8x64, byte))
            elif length <= PIECE:
                fill_bytes(column, byte, length)
            else:
                fill_bytes(column, byte, PIECE)
                column, size = column + PIECE, size - PIECE
                continue
            column, size = column + length, size - length
            head = requeue(head, queue, byte, rank)
        if rank_state != _LOWEST_STATE or length_state != _LOWEST_STATE:
            return _FAILED
    return 0 if address(words) == end else _FAILED
