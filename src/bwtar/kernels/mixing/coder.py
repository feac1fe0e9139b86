"""Codes a block byte by byte, each as a few binary decisions (spec/pipelines/cm.md).

Where a match is to be trusted, the first decision is whether it goes on. That settles most bytes of
source code or a log in one step. Otherwise the byte's symbol is found by walking the tree.

The time goes into the decisions, and into waiting for the hash table. An encoder knows what comes
next, so it asks for the next byte's buckets before it codes this one.
"""

from itertools import accumulate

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
from bwtar.kernels.mixing import contexts, histories, matches, network, slots
from bwtar.kernels.mixing.histories import HISTORIES
from bwtar.kernels.mixing.network import LANES, MAP_WORDS, Lanes
from bwtar.kernels.mixing.slots import FIRST_CELL, LAST_SYMBOL, REPEATS, Table
from bwtar.kernels.mixing.tree import CELL, CHILDREN, HIGH, LOW, NODE_WORDS, TREE_WORDS, code_tree
from bwtar.native.lang import I16, I64, U8, U16, U32, cast, inline, kernel, stack
from bwtar.native.scalar import choose, count_ones, fill_bytes, shift_right
from bwtar.native.vector import blend, load, mask_bits, splat, store

_ORDERS = 5  # the first contexts, which are ever longer suffixes
_OTHERS = 1 << CONTEXTS - _ORDERS
_WITNESS = 3  # the context whose repeats can speak for a short match
_TRUSTED_LENGTH, _TRUSTED_STREAK = 12, 2
_NONE = -1
_HINT = 2048

# Where each group of weight sets starts: first those for the tree, then those for a guess.
_SET_COUNTS = (
    256,
    17 * 17 + 64,
    512,
    24,
    _OTHERS,
    2048,
    128,
    256,
    1 << _ORDERS,
    _OTHERS,
    256,
    2048,
)
(
    _BY_NODE,
    _BY_MATCHES,
    _BY_BYTE,
    _BY_ORDER,
    _BY_OTHERS,
    _BY_FEATURE,
    _GUESS_BY_MATCH,
    _GUESS_BY_BYTE,
    _GUESS_BY_ORDERS,
    _GUESS_BY_OTHERS,
    _GUESS_BY_SYMBOL,
    _GUESS_BY_FEATURE,
    _ALL_SETS,
) = accumulate(_SET_COUNTS, initial=0)
_BY_WRONG_GUESS = _BY_MATCHES + 17 * 17

# The model, in 16-bit words. The maps serve the tree, and guesses that a context opposes or shares.
_MAPS = _ALL_SETS * network.SET_WORDS
_TREE = _MAPS + 3 * MAP_WORDS
_SYMBOLS = _TREE + TREE_WORDS
_STATE = _SYMBOLS + 256
_MODEL_END = _STATE + 4 * contexts.STATE_WORDS
assert 2 * _MODEL_END <= layout.MODEL_BYTES

# An outlook is what the bytes before a byte say of it: keys, the root group's hashes, a feature.
_HASHES, _FEATURE = CONTEXTS, 2 * CONTEXTS
_OUTLOOK_WORDS = 32
_BOTH_OUTLOOKS = 2 * _OUTLOOK_WORDS
_MATCH_WORDS = MATCH_MODELS * matches.MATCH_WORDS

Prediction = tuple[int, int]  # a match model's symbol or `_NONE`, and its grade
Scene = tuple[int, int, int, Prediction, Prediction]  # last byte, feature, rate, the two matches


@inline
def _reset(model: I16, profile: I64) -> None:
    fill_bytes(model, 0, 2 * _MODEL_END)
    for value in range(256):
        network.reset_set(model + (_BY_NODE + value) * network.SET_WORDS)
        model[_SYMBOLS + profile[layout.ORDER + value]] = value
    for start in range(_MAPS, _TREE, MAP_WORDS):
        network.reset_map(cast(U16, model + start))


@inline
def _look_out(model: I16, table: Table, profile: I64, outlook: I64) -> None:
    state = cast(I64, model + _STATE)
    contexts.make_keys(state, profile, outlook)
    slots.request(table, outlook, 0, outlook + _HASHES)
    outlook[_FEATURE] = state[profile[layout.SELECTOR]] & 2047


@inline
def _predict(model: I16, data: U8, match: I64) -> Prediction:
    source = match[matches.SOURCE]
    return choose(source != 0, model[_SYMBOLS + data[source]], _NONE), matches.grade(match)


@inline
def _code_guess(
    coder: Coder,
    model: I16,
    buckets: U8,
    found: I64,
    scene: Scene,
    last: Lanes,
    guess: Prediction,
    bit: int,
) -> int:
    """Code whether the symbol is the one guessed."""
    byte, feature, rate, short, long = scene
    places = stack(I64, LANES)
    shared = mask_bits(last == guess[0])
    for lane in range(CONTEXTS):
        history = buckets[found[lane] + REPEATS]
        places[lane] = (shared >> lane & 1) * MAP_WORDS + lane * HISTORIES + history
    agree = short[0] == long[0]
    places[CONTEXTS] = CONTEXTS * HISTORIES + 2 * short[1] + agree
    places[CONTEXTS + 1] = (CONTEXTS + 1) * HISTORIES + 2 * long[1] + agree
    places[CONTEXTS + 2] = (CONTEXTS + 2) * HISTORIES + guess[0]
    hints = blend(last == guess[0], splat(Lanes, _HINT), splat(Lanes, -_HINT))
    hints = blend(last == _NONE, splat(Lanes, 0), hints)
    choices = (
        _BY_NODE,
        _GUESS_BY_MATCH + 2 * guess[1] + agree,
        _GUESS_BY_BYTE + byte,
        _GUESS_BY_ORDERS + (shared & (1 << _ORDERS) - 1),
        _GUESS_BY_OTHERS + (shared >> _ORDERS),
        _GUESS_BY_FEATURE + feature,
    )
    chances = cast(U16, model + _MAPS + MAP_WORDS)
    return network.code_decision(coder, chances, places, hints, model, choices, rate, bit)


@inline
def _side(node: I16, split: int, symbol: int) -> int:
    """1 or 2 for the child that has the symbol, and 0 if neither has."""
    return choose((node[LOW] <= symbol) & (symbol < node[HIGH]), 1 + (symbol >= split), 0)


@inline
def _code_branch(
    coder: Coder,
    model: I16,
    buckets: U8,
    found: I64,
    scene: Scene,
    last: Lanes,
    strengths: Lanes,
    split: int,
    wrong_side: int,
    stage: int,
    bit: int,
) -> int:
    """Code whether the symbol is at least `split`. `stage` is 0 at the root, then 1, then 2."""
    byte, feature, rate, short, long = scene
    node = model + _TREE + split * NODE_WORDS
    cells = buckets + node[CELL]
    places = stack(I64, LANES)
    seen = 0
    for lane in range(CONTEXTS):
        history = cells[found[lane]]
        places[lane] = lane * HISTORIES + history
        seen |= (history > 0) << lane
    short_side, long_side = _side(node, split, short[0]), _side(node, split, long[0])
    agree = short_side == long_side
    places[CONTEXTS] = CONTEXTS * HISTORIES + _match_place(short, short_side, agree)
    places[CONTEXTS + 1] = (CONTEXTS + 1) * HISTORIES + _match_place(long, long_side, agree)
    places[CONTEXTS + 2] = (CONTEXTS + 2) * HISTORIES + split
    hints = blend(last >= split, strengths, splat(Lanes, 0) - strengths)
    hints = blend((last >= node[LOW]) & (last < node[HIGH]), hints, splat(Lanes, 0))
    by_long = choose(long_side != 0, 1 + (long[1] >> 1 & 7) + 8 * (long[1] > 15), 0)
    by_short = choose(short_side != 0, 1 + (short[1] >> 1 & 7) + 8 * agree, 0)
    by_wrong = _BY_WRONG_GUESS + 2 * min(node[HIGH] - node[LOW], 31) + wrong_side - 1
    choices = (
        _BY_NODE + split,
        choose(wrong_side != 0, by_wrong, _BY_MATCHES + 17 * by_long + by_short),
        _BY_BYTE + 2 * byte + (stage == 0),
        _BY_ORDER + 4 * count_ones(seen & (1 << _ORDERS) - 1) + stage,
        _BY_OTHERS + (seen >> _ORDERS),
        _BY_FEATURE + feature,
    )
    chances = cast(U16, model + _MAPS)
    bit = network.code_decision(coder, chances, places, hints, model, choices, rate, bit)
    for lane in range(CONTEXTS):
        cells[found[lane]] = histories.after(places[lane] - lane * HISTORIES, bit)
    return bit


@inline
def _match_place(prediction: Prediction, side: int, agree: bool) -> int:
    return choose(side != 0, prediction[1] + matches.GRADES * (side - 1 + 2 * agree), 0)


@inline
def _walk(
    coder: Coder,
    model: I16,
    table: Table,
    keys: I64,
    roots: I64,
    scene: Scene,
    last: Lanes,
    wrong: int,
    symbol: int,
) -> int:
    """Code a symbol by the tree, given that it is not `wrong`."""
    buckets = table[0]
    found, hashes, lanes = stack(I64, LANES), stack(I64, LANES), stack(I16, LANES)
    store(lanes, splat(Lanes, 0))
    for lane in range(CONTEXTS):
        found[lane] = roots[lane]
        lanes[lane] = (
            model[_MAPS + 2 * MAP_WORDS + lane * HISTORIES + buckets[roots[lane] + REPEATS]] >> 4
            & 4095
        )
    strengths = blend(last == wrong, splat(Lanes, 0), load(Lanes, lanes))
    split, stage = model[_TREE + CHILDREN + 1], 0
    while True:
        node = model + _TREE + split * NODE_WORDS
        wrong_side = _side(node, split, wrong)
        if node[CELL] == FIRST_CELL:
            slots.request(table, keys, split, hashes)
            slots.find(table, hashes, found)
            stage = 2
        if wrong_side and not node[CHILDREN + wrong_side - 1]:
            bit = 2 - wrong_side
        else:
            bit = _code_branch(
                coder, model, buckets, found, scene, last, strengths, split, wrong_side, stage,
                symbol >= split,
            )  # fmt: skip
        if not node[CHILDREN + bit]:
            return split - 1 + bit
        split, stage = node[CHILDREN + bit], max(stage, 1)


@inline
def _code_symbol(
    coder: Coder,
    model: I16,
    table: Table,
    outlook: I64,
    scene: Scene,
    guess: Prediction,
    length: int,
    symbol: int,
) -> int:
    buckets = table[0]
    roots, lanes = stack(I64, LANES), stack(I16, LANES)
    slots.find(table, outlook + _HASHES, roots)
    store(lanes, splat(Lanes, _NONE))
    for lane in range(CONTEXTS):
        root = buckets + roots[lane]
        lanes[lane] = choose(root[REPEATS] != 0, root[LAST_SYMBOL], _NONE)
    last = load(Lanes, lanes)
    streak = histories.STREAK[buckets[roots[_WITNESS] + REPEATS]]
    is_backed = (streak >= _TRUSTED_STREAK) & (lanes[_WITNESS] == guess[0])
    is_guessed = (length >= _TRUSTED_LENGTH) | is_backed
    if is_guessed and _code_guess(
        coder, model, buckets, roots, scene, last, guess, symbol == guess[0]
    ):
        symbol = guess[0]
    else:
        wrong = guess[0] if is_guessed else _NONE
        symbol = _walk(coder, model, table, outlook, roots, scene, last, wrong, symbol)
    for lane in range(CONTEXTS):
        root = buckets + roots[lane]
        repeats = (root[LAST_SYMBOL] == symbol) | (root[REPEATS] == 0)
        root[REPEATS], root[LAST_SYMBOL] = histories.after(root[REPEATS], repeats), symbol
    return symbol


@inline
def _code_block(
    coder: Coder,
    data: U8,
    size: int,
    profile: I64,
    splits: U8,
    model: I16,
    table: Table,
    sources: U32,
    bits: int,
) -> int:
    _reset(model, profile)
    fill_bytes(table[0], 0, table[1] * layout.BUCKET_BYTES)
    fill_bytes(sources, 0, 4 * MATCH_MODELS << bits)
    code_tree(coder, model + _TREE, splits)
    state = cast(I64, model + _STATE)
    outlooks, short = stack(I64, _BOTH_OUTLOOKS), stack(I64, _MATCH_WORDS)
    fill_bytes(short, 0, 8 * _MATCH_WORDS)
    long = short + matches.MATCH_WORDS
    _look_out(model, table, profile, outlooks)
    recent = older = rate = 0
    for position in range(size):
        if position & 1023 == 0:
            rate = network.learning_rate(position)
            if has_overrun(coder):
                return FAILED
        outlook = outlooks + (position & 1) * _OUTLOOK_WORDS
        upcoming = outlooks + (~position & 1) * _OUTLOOK_WORDS
        symbol = 0
        if not is_decoding(coder):
            symbol = model[_SYMBOLS + data[position]]
            contexts.follow(state, data, position + 1)
            _look_out(model, table, profile, upcoming)
        by_short, by_long = _predict(model, data, short), _predict(model, data, long)
        scene = recent & 255, outlook[_FEATURE], rate, by_short, by_long
        is_long = (long[matches.SOURCE] != 0) & (long[matches.LENGTH] >= short[matches.LENGTH])
        guess = choose(is_long, by_long[0], by_short[0]), choose(is_long, by_long[1], by_short[1])
        length = max(long[matches.LENGTH], short[matches.LENGTH])
        symbol = _code_symbol(coder, model, table, outlook, scene, guess, length, symbol)
        if is_decoding(coder):
            data[position] = profile[layout.ORDER + symbol]
            contexts.follow(state, data, position + 1)
            _look_out(model, table, profile, upcoming)
        recent, older = recent << 8 | data[position], older << 8 | shift_right(recent, 56)
        for number in range(MATCH_MODELS):
            match, entries = short + number * matches.MATCH_WORDS, sources + (number << bits)
            shortest = profile[layout.MATCH_LENGTHS + number]
            matches.advance(match, entries, data, position + 1, shortest)
            matches.look_ahead(match, entries, bits, recent, older, shortest)
    return finish_coder(coder)


@kernel
def encode(
    data: U8,
    size: int,
    stream: U8,
    room: int,
    profile: I64,
    splits: U8,
    model: I16,
    buckets: U8,
    bucket_count: int,
    sources: U32,
    match_bits: int,
) -> int:
    coder = start_coder(stack(I64, CODER_WORDS), stream, room, ENCODING)
    return _code_block(
        coder, data, size, profile, splits, model, (buckets, bucket_count), sources, match_bits
    )


@kernel
def decode(
    data: U8,
    size: int,
    stream: U8,
    room: int,
    profile: I64,
    splits: U8,
    model: I16,
    buckets: U8,
    bucket_count: int,
    sources: U32,
    match_bits: int,
) -> int:
    coder = start_coder(stack(I64, CODER_WORDS), stream, room, DECODING)
    return _code_block(
        coder, data, size, profile, splits, model, (buckets, bucket_count), sources, match_bits
    )
