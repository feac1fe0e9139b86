"""pipelines/lzma.md."""

import lzma

from fields import clamp
from verdicts import Damaged


def decode(payload: bytes, n: int) -> bytes:
    return expand(payload, n, dictionary=clamp(n, 4096, 64 << 20))


def expand(stream: bytes, size: int, dictionary: int) -> bytes:
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": dictionary}]
    decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
    try:
        data = decoder.decompress(stream, size + 1)
    except lzma.LZMAError as error:
        raise Damaged(f"an LZMA2 stream is not valid ({error})") from None
    if len(data) != size or not decoder.eof or decoder.unused_data:
        raise Damaged(f"an LZMA2 stream does not end after {size} bytes")
    return data
