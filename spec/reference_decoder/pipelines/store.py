"""The `store` pipeline of FORMAT.md, "Blocks"."""

from verdicts import Damaged


def decode(payload: bytes, n: int) -> bytes:
    if len(payload) != n:
        raise Damaged(f"{len(payload)} bytes are stored in place of {n}")
    return payload
