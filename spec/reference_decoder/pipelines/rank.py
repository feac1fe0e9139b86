"""pipelines/rank.md: the segments and their runs."""

from itertools import count

from fields import Fields
from verdicts import Damaged

from pipelines import bwt
from pipelines.rank_model import Model
from pipelines.rank_tables import BITS, FIRST

RUNS_PER_STATE = 131072
FINAL_STATES = [2**32, 2**32]


def decode(payload: bytes, n: int) -> bytes:
    return bwt.decode(payload, n, read_column)


def read_column(body: bytes, n: int) -> bytes:
    segments = 1 if n < 2**22 else 2 if n < 2**24 else 4 if n < 2**26 else 8
    fields = Fields(body, "the list of segments")
    stored_sizes = [fields.varint() for _ in range(segments - 1)]
    stored = [*map(fields.take, stored_sizes), fields.rest()]
    return b"".join(
        read_segment(stored[i], n * (i + 1) // segments - n * i // segments)
        for i in range(segments)
    )


def read_segment(stored: bytes, size: int) -> bytes:
    stream = Fields(stored, "a segment")
    distinct = stream.unsigned(1) + 1
    queue = list(stream.take(distinct))
    if len(set(queue)) < distinct:
        raise Damaged("a queue holds a byte twice")

    model = Model()
    segment = bytearray()
    state = FINAL_STATES
    for clock in count():
        if clock % RUNS_PER_STATE == 0 or len(segment) == size:
            if state != FINAL_STATES:
                raise Damaged("a rANS state does not end at 2^32")
            if len(segment) == size:
                break
            state = [stream.unsigned(8), stream.unsigned(8)]
        byte = queue.pop(0)
        bounds = model.predict(byte, clock)
        rank_symbol, rank = read(stream, state, 0, bounds[0])
        length_symbol, length = read(stream, state, 1, bounds[1])
        model.learn(byte, clock, (rank_symbol, length_symbol))
        if rank >= distinct:
            raise Damaged("a rank lies outside its queue")
        if len(segment) + length > size:
            raise Damaged("a run passes the end of its segment")
        segment += bytes([byte]) * length
        queue.insert(rank, byte)
    stream.finish()
    return bytes(segment)


def read(stream: Fields, state: list[int], h: int, bound: list[int]) -> tuple[int, int]:
    """A symbol and its value."""
    slot = state[h] % 65536
    symbol = next(i for i in range(32) if bound[i] <= slot)
    above = bound[symbol - 1] if symbol else 65536
    x = (above - bound[symbol]) * (state[h] >> 16) + slot - bound[symbol]
    value = FIRST[h][symbol] + x % 2 ** BITS[h][symbol]
    x >>= BITS[h][symbol]
    state[h] = x * 2**32 + stream.unsigned(4) if x < 2**32 else x
    return symbol, value
