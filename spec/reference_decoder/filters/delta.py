"""filters/delta.md."""

from typing import Literal

from fields import Fields, unfold
from verdicts import within

from filters.common import same_size, signed, stretches

BIG_ENDIAN, TWOS_COMPLEMENT = 1, 2


def undo(side: bytes, filtered: bytes, size: int) -> bytes:
    output = same_size(filtered, size)
    for start, end, fields in stretches(side, size):
        lanes = within(fields.varint(), 1, end - start, "the number of lanes")
        stretch = join_lanes(filtered[start:end], lanes)
        if tap_count := within(fields.varint(), 0, 8, "the number of taps"):
            add_predictions(stretch, tap_count, fields)
        output[start:end] = stretch
    return bytes(output)


def join_lanes(filtered: bytes, lanes: int) -> bytearray:
    joined = bytearray(filtered)
    rows = len(filtered) // lanes
    for lane in range(lanes):
        joined[lane : rows * lanes : lanes] = filtered[lane * rows : (lane + 1) * rows]
    return joined


def add_predictions(stretch: bytearray, tap_count: int, fields: Fields) -> None:
    length = len(stretch)
    width = within(fields.varint(), 1, 4, "the width of a sample")
    head = within(fields.varint(), 0, min(width - 1, length), "the head of a stretch")
    style = within(fields.varint(), 0, 3, "the style of a sample")
    taps = [
        (
            within(fields.varint(), 1, min(65535, length), "a tap's distance"),
            unfold(within(fields.varint(), 0, 65534, "a tap's weight")),
        )
        for _ in range(tap_count)
    ]
    order: Literal["big", "little"] = "big" if style & BIG_ENDIAN else "little"
    x: list[int] = []
    for n in range((length - head) // width):
        sample = slice(head + n * width, head + (n + 1) * width)
        total = sum(weight * x[n - distance] for distance, weight in taps if distance <= n)
        value = (int.from_bytes(stretch[sample], order) + ((128 + total) >> 8)) % 256**width
        stretch[sample] = value.to_bytes(width, order)
        x.append(signed(value, 8 * width) if style & TWOS_COMPLEMENT else value)
