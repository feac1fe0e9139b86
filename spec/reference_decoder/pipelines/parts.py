"""pipelines/parts.md."""

from fields import Fields
from verdicts import Damaged, within

from pipelines import lzma2, m03, rank, store, wfc, wzip

LIGHT = {0: store, 1: rank, 2: wfc, 3: wzip}
SETS = {0: LIGHT, 1: {**LIGHT, 5: lzma2, 8: m03}}


def decode(parameter: int, payload: bytes, n: int) -> bytes:
    fields, listed = Fields(payload, "a block of parts"), []
    for _ in range(within(fields.varint(), 1, min(512, 1 + n // 4096), "the count of parts")):
        pipeline, size = fields.varint(), fields.varint()
        if pipeline not in SETS[parameter]:
            raise Damaged(f"a part has pipeline {pipeline}")
        listed.append((pipeline, size, within(fields.varint(), 1, size, "a part's coded size")))
    if sum(size for _, size, _ in listed) != n:
        raise Damaged(f"the parts do not add up to {n} bytes")
    data = b"".join(
        SETS[parameter][pipeline].decode(fields.take(coded_size), size)
        for pipeline, size, coded_size in listed
    )
    fields.finish()
    return data
