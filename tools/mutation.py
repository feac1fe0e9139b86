"""Damages bytes in the ways that upset parsers."""

import random

_EDGES = (
    b"\0",
    b"\1",
    b"\x7f",
    b"\x80",
    b"\xff",
    b"\xff" * 4,
    b"\xff" * 8,
    b"\xff\xff\xff\xff\x07",
)


def mutate(data: bytes, rng: random.Random) -> bytes:
    out = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        # Headers are short and at the front, so they get half of the attention.
        place = rng.randrange(min(len(out), rng.choice([12, 1 << 30])) + 1)
        length = rng.choice([1, 1, 2, 8, 100])
        match rng.randrange(9):
            case 0 | 1 if place < len(out):
                out[place] ^= 1 << rng.randrange(8)
            case 2 if place < len(out):
                out[place] = (out[place] + rng.choice([-1, 1])) % 256
            case 3:
                edge = rng.choice(_EDGES)
                out[place : place + len(edge)] = edge
            case 4:
                del out[place : place + length]
            case 5:
                out[place:place] = rng.choice([rng.randbytes(length), rng.choice(_EDGES)])
            case 6:
                out[place:] = rng.choice([b"", b"\0", b"\xff"]) * (len(out) - place)
            case 7:
                origin = rng.randrange(len(out) + 1)
                out[place : place + length] = out[origin : origin + length]
            case _:
                out[place : place + length] = rng.randbytes(length)
    return bytes(out)
