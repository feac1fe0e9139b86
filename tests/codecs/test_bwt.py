import random

import pytest

from bwtar.codecs import bwt
from bwtar.errors import CorruptError
from guarded import GuardedWorkspace
from samples import shapes


def forward(text):
    work = GuardedWorkspace()
    return bwt.forward(work.copy(text), work)


def inverse(header, last_column):
    work = GuardedWorkspace(junk=0x5A)
    column, header_size = bwt.parse_header(work.copy(header), work.copy(last_column))
    assert header_size == len(header)
    bwt.inverse(column, work)
    return bytes(column.data)


def sort_naively(text):
    order = sorted(range(len(text) + 1), key=lambda start: text[start:])
    return bytes(text[start - 1] for start in order if start), order.index(0)


def test_banana():
    column = forward(b"banana")
    assert (bytes(column.data), bwt.pack_header(column)) == (b"annbaa", b"\x03")
    assert inverse(b"\x03", b"annbaa") == b"banana"


def test_short_texts_match_a_naive_sort():
    rng = random.Random(1)
    for size in [*range(1, 301)] * 5:
        alphabet = rng.sample(range(256), rng.choice([1, 2, 3, 20, 256]))
        period = bytes(rng.choices(alphabet, k=rng.choice([size, size, 3, 7, 40])))
        text = (period * size)[:size]
        column = forward(text)
        assert (bytes(column.data), column.primary) == sort_naively(text)
        assert inverse(bwt.pack_header(column), bytes(column.data)) == text


@pytest.mark.parametrize("size", [65_536, 65_537, 300_001])
def test_long_texts_match_divsufsort(size):
    divsufsort = pytest.importorskip("pydivsufsort")
    for name, text in shapes(size).items():
        primary, expected = divsufsort.bw_transform(text)
        column = forward(text)
        assert (bytes(column.data), column.primary) == (expected.tobytes(), primary), name
        assert inverse(bwt.pack_header(column), bytes(column.data)) == text, name


@pytest.mark.parametrize("header", [b"", b"\x06"])
def test_a_bad_header_is_refused(header):
    with pytest.raises(CorruptError):
        inverse(header, b"annbaa")
