"""AES-256 (FIPS 197) in Galois/Counter Mode (NIST SP 800-38D), to decrypt only.

It is slow, and its timing depends on the key: it checks the format, and keeps no secrets.
"""

from hmac import compare_digest

BLOCK = 16
ROUNDS = 14


def double(byte: int) -> int:
    return (byte << 1) ^ (0x11B if byte & 0x80 else 0)


def make_s_box() -> list[int]:
    powers = [1]  # of 3, which generates the field
    while len(powers) < 255:
        powers.append(powers[-1] ^ double(powers[-1]))
    inverses = [0] + [powers[-powers.index(byte)] for byte in range(1, 256)]
    spread = (each ^ each << 1 ^ each << 2 ^ each << 3 ^ each << 4 for each in inverses)
    return [(each ^ each >> 8 ^ 0x63) & 0xFF for each in spread]


S_BOX = make_s_box()


def xor(left: bytes, right: bytes) -> bytes:
    return bytes(one ^ other for one, other in zip(left, right, strict=False))


def round_keys(key: bytes) -> list[bytes]:
    expanded, constant = key, 1
    while len(expanded) < BLOCK * (ROUNDS + 1):
        word = expanded[-4:]
        if len(expanded) % BLOCK == 0:
            word = bytes(S_BOX[byte] for byte in word)
        if len(expanded) % len(key) == 0:
            word, constant = bytes([word[1] ^ constant, *word[2:], word[0]]), double(constant)
        expanded += xor(expanded[-len(key) :], word)
    return [expanded[at : at + BLOCK] for at in range(0, len(expanded), BLOCK)]


def mix(column: list[int]) -> list[int]:
    total = column[0] ^ column[1] ^ column[2] ^ column[3]
    return [column[row] ^ total ^ double(column[row] ^ column[row - 3]) for row in range(4)]


def encrypt_block(keys: list[bytes], block: bytes) -> bytes:
    block = xor(block, keys[0])
    for number in range(1, ROUNDS + 1):
        state = [S_BOX[block[5 * at % BLOCK]] for at in range(BLOCK)]  # with the rows shifted
        if number < ROUNDS:
            state = [byte for at in range(0, BLOCK, 4) for byte in mix(state[at : at + 4])]
        block = xor(bytes(state), keys[number])
    return block


def ghash(key: bytes, data: bytes) -> bytes:
    total = 0
    for at in range(0, len(data), BLOCK):
        left, right, total = total ^ int.from_bytes(data[at : at + BLOCK]), int.from_bytes(key), 0
        for bit in reversed(range(128)):
            total ^= right if left >> bit & 1 else 0
            right = right >> 1 ^ (0xE1 << 120 if right & 1 else 0)
    return total.to_bytes(BLOCK)


def decrypt(key: bytes, nonce: bytes, sealed: bytes, covered: bytes) -> bytes | None:
    """None if the tag, which ends `sealed`, is wrong."""
    keys, text, tag = round_keys(key), sealed[:-BLOCK], sealed[-BLOCK:]
    counters = range(1, 3 + len(text) // BLOCK)
    stream = b"".join(encrypt_block(keys, nonce + counter.to_bytes(4)) for counter in counters)
    hashed = b"".join(part + bytes(-len(part) % BLOCK) for part in (covered, text))
    hashed += (8 * len(covered)).to_bytes(8) + (8 * len(text)).to_bytes(8)
    expected = xor(ghash(encrypt_block(keys, bytes(BLOCK)), hashed), stream)
    return xor(text, stream[BLOCK:]) if compare_digest(tag, expected) else None
