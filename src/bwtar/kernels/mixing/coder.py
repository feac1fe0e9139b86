"""Codes a block byte by byte, by context mixing (spec/pipelines/cm.md).

The time goes into the decisions, three or four a byte in source code, and into waiting for the hash
table. An encoder knows what comes next, so it asks for the next byte's buckets before it codes this
one. `memory` has the size that `cm_layout.memory` gives, and is all that is used.
"""

from bwtar.bitstream import cm_layout as layout
from bwtar.bitstream.cm_layout import CONTEXTS, MATCH_MODELS
from bwtar.kernels.entropy.arithmetic import (
    CODER_WORDS,
    DECODING,
    ENCODING,
    FAILED,
    Coder,
    finish_coder,
    has_overrun,
    is_decoding,
    start_coder,
)
from bwtar.kernels.mixing import contexts, decisions, matches, network, slots
from bwtar.kernels.mixing.matches import MATCH_WORDS
from bwtar.kernels.mixing.slots import Table
from bwtar.kernels.mixing.tree import code_tree
from bwtar.native.lang import I16, I64, U8, U32, cast, inline, kernel, stack
from bwtar.native.scalar import fill_bytes, shift_right

_RATE_INTERVAL = 1024

# An outlook is what the bytes before a byte say of it: keys, the root group's hashes, a situation.
_HASHES, _SITUATION = CONTEXTS, 2 * CONTEXTS
_OUTLOOK_WORDS = _SITUATION + 1

# The memory, in bytes. The buckets and the match models' tables follow.
_SYMBOLS = 2 * decisions.MODEL_WORDS
_OUTLOOKS = _SYMBOLS + 256
_STATE = _OUTLOOKS + 2 * 8 * _OUTLOOK_WORDS
assert _STATE + 8 * contexts.STATE_WORDS <= layout.MODEL_BYTES
_BOTH_MATCHES = MATCH_MODELS * MATCH_WORDS


@inline
def _look_out(state: I64, table: Table, profile: I64, outlook: I64) -> None:
    contexts.make_keys(state, profile, outlook)
    slots.request(table, outlook, 0, outlook + _HASHES)
    outlook[_SITUATION] = state[layout.SITUATION]


@inline
def _code_block(coder: Coder, data: U8, size: int, plan: I64, splits: U8, memory: U8) -> int:
    buckets, bits = plan[layout.BUCKETS], plan[layout.MATCH_BITS]
    model, symbols = cast(I16, memory), memory + _SYMBOLS
    outlooks, state = cast(I64, memory + _OUTLOOKS), cast(I64, memory + _STATE)
    table = memory + layout.MODEL_BYTES, buckets
    sources = cast(U32, table[0] + buckets * layout.BUCKET_BYTES)
    short = stack(I64, _BOTH_MATCHES)
    long = short + MATCH_WORDS

    fill_bytes(memory, 0, layout.MODEL_BYTES + buckets * layout.BUCKET_BYTES)
    fill_bytes(sources, 0, 4 * MATCH_MODELS << bits)
    fill_bytes(short, 0, 8 * _BOTH_MATCHES)
    decisions.reset(model)
    for symbol in range(256):
        symbols[plan[layout.ORDER + symbol]] = symbol
    code_tree(coder, model + decisions.TREE, splits)
    _look_out(state, table, plan, outlooks)

    recent = older = rate = 0
    for position in range(size):
        if position & _RATE_INTERVAL - 1 == 0:
            rate = network.learning_rate(position)
            if has_overrun(coder):
                return FAILED
        outlook = outlooks + (position & 1) * _OUTLOOK_WORDS
        upcoming = outlooks + (~position & 1) * _OUTLOOK_WORDS
        symbol = 0
        if not is_decoding(coder):
            symbol = symbols[data[position]]
            contexts.follow(state, data, position + 1)
            _look_out(state, table, plan, upcoming)
        predictions = matches.predict(short, data, symbols), matches.predict(long, data, symbols)
        scene = recent & 255, outlook[_SITUATION], rate, predictions[0], predictions[1]
        symbol = decisions.code_symbol(
            coder, model, table, outlook, outlook + _HASHES, scene, symbol
        )
        if is_decoding(coder):
            data[position] = plan[layout.ORDER + symbol]
            contexts.follow(state, data, position + 1)
            _look_out(state, table, plan, upcoming)
        recent, older = recent << 8 | data[position], older << 8 | shift_right(recent, 56)
        for number in range(MATCH_MODELS):
            match, entries = short + number * MATCH_WORDS, sources + (number << bits)
            shortest = plan[layout.MATCH_LENGTHS + number]
            matches.advance(match, entries, data, position + 1, shortest)
            matches.look_ahead(match, entries, bits, recent, older, shortest)
    return finish_coder(coder)


@kernel
def encode(data: U8, size: int, stream: U8, room: int, plan: I64, splits: U8, memory: U8) -> int:
    coder = start_coder(stack(I64, CODER_WORDS), stream, room, ENCODING)
    return _code_block(coder, data, size, plan, splits, memory)


@kernel
def decode(data: U8, size: int, stream: U8, room: int, plan: I64, splits: U8, memory: U8) -> int:
    coder = start_coder(stack(I64, CODER_WORDS), stream, room, DECODING)
    return _code_block(coder, data, size, plan, splits, memory)
