"""pipelines/zstd.md."""

import sys

from verdicts import Damaged

MAGIC = bytes.fromhex("28b52ffd")
MAX_WINDOW = 2**23


def window_size(frame: bytes, n: int) -> int:
    """RFC 8878, section 3.1.1.1.2."""
    if frame[4] & 0x20:  # a single segment
        return n
    exponent, mantissa = divmod(frame[5], 8)
    return (8 + mantissa) << (7 + exponent)


def decode(payload: bytes, n: int) -> bytes:
    # Imported here, so that archives without such blocks need only the standard library.
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    if len(payload) < 6 or not payload.startswith(MAGIC):
        raise Damaged("a zstd block does not start with a frame")
    if window_size(payload, n) > MAX_WINDOW:
        raise Damaged("a Zstandard frame's window is too large")
    decoder = zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: 23})
    try:
        data = decoder.decompress(payload, n + 1)
    except zstd.ZstdError as error:
        raise Damaged(f"a Zstandard frame is not valid ({error})") from None
    if len(data) != n or not decoder.eof or decoder.unused_data:
        raise Damaged(f"a Zstandard frame does not end after {n} bytes")
    return data
