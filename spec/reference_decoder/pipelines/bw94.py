"""pipelines/bw94.md."""

from verdicts import Damaged, within

from pipelines import bwt
from pipelines.bits import Bits

SEGMENT = 16384
RUN_SYMBOLS, SYMBOLS = 15, 270
LONGEST = 15

Code = dict[tuple[int, int], int]  # Symbols, by the length and value of their code words.


def decode(payload: bytes, n: int) -> bytes:
    return bwt.decode(payload, n, read_column)


def read_code(bits: Bits, first: int) -> Code:
    count = within(bits.gamma() - 1, 0, SYMBOLS - first, "the number of a code's symbols")
    lengths, length = [], 0
    for _ in range(count):
        gamma = bits.gamma()
        length += gamma // 2 if gamma % 2 == 0 else -((gamma - 1) // 2)
        lengths.append(within(length, 1, LONGEST, "the length of a code word"))

    code, word = {}, 0
    for length in range(1, LONGEST + 1):
        word *= 2
        for symbol, its_length in enumerate(lengths, first):
            if its_length == length:
                code[length, word] = symbol
                word += 1
    if word > 2**LONGEST:
        raise Damaged("a code has more words than fit")
    return code


def read_symbol(bits: Bits, code: Code) -> int:
    word = 0
    for length in range(1, LONGEST + 1):
        word = 2 * word + bits.bit()
        if (length, word) in code:
            return code[length, word]
    raise Damaged("some bits start no code word")


def read_column(stream: bytes, n: int) -> bytes:
    bits = Bits(stream)
    places = list(range(256))
    column = bytearray()
    while len(column) < n:
        end = min(len(column) + SEGMENT, n)
        code = usual = read_code(bits, 0)
        after_run = read_code(bits, RUN_SYMBOLS)
        while len(column) < end:
            symbol = read_symbol(bits, code)
            if symbol < RUN_SYMBOLS:
                column += bytes([places[0]]) * (2**symbol + bits.number(symbol))
                code = after_run
            else:
                places.insert(0, places.pop(symbol - 14))
                column.append(places[0])
                code = usual
        if len(column) > end:
            raise Damaged("a run passes the end of its segment")
    bits.finish()
    return bytes(column)
