"""pipelines/if.md."""

from verdicts import Damaged, within

from pipelines import runs
from pipelines.arithmetic import RangeDecoder
from pipelines.runs import NumberModel, Runs, size


def decode(payload: bytes, n: int) -> bytes:
    return runs.decode(payload, n, read_runs)


def read_runs(decoder: RangeDecoder) -> Runs:
    header, distances, lengths = (NumberModel(decoder) for _ in range(3))
    descending = decoder.uniform(2)
    classes = [within(header.number(0, 0, 0) - 1, 0, 31, "a byte's class") for _ in range(256)]
    alphabet = [byte for byte in range(256) if classes[byte]]
    alphabet.sort(key=lambda byte: -classes[byte] if descending else classes[byte])
    m = len(alphabet)
    wait = [header.number(1, 0, 0) - 1 for _ in range(m)]

    def due() -> int:
        return wait.index(0) if 0 in wait else m

    symbol = due()
    while symbol < m:
        byte = alphabet[symbol]
        for smaller in range(symbol):
            wait[smaller] -= 1
        wait[symbol] = 1
        following = due()
        if symbol == m - 1:
            wait[symbol] = 0
        else:
            offset = 1 if following < symbol else 0
            wait[symbol] = distances.number(byte, offset, 0) - offset
        yield byte, lengths.number(byte, size(wait[symbol] + 1), 0)
        symbol = following
    raise Damaged("no symbol is due")
