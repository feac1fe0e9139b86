"""Arithmetic on whole columns: by kernels if they are long, and by Python if not.

A column is an array of signed words, or of narrower unsigned ones. Marks are bytes, 0 for no. A
result that does not fit its column is an `OverflowError`.
"""

import collections
import itertools
from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bwtar.native.buffers import Argument
    from bwtar.native.cache import Kernel

_FEW = 64  # rows from which a kernel repays its call
_BULK = 4096  # rows from which the kernels repay their loading; an index page has fewer
_GREATEST = 2**63 - 1

_kernels: "dict[str, Kernel]" = {}
_least_for_kernels = _BULK


def column_kernel(name: str, is_brief: bool = True) -> "Kernel":
    """Listing needs no kernel, and so is spared loading all that finds one."""
    if name not in _kernels:
        from bwtar.native.cache import Kernel

        _kernels[name] = Kernel(f"columns.{name}", is_brief)
    return _kernels[name]


def is_bulk(count: int) -> bool:
    global _least_for_kernels
    if count >= _BULK:
        _least_for_kernels = _FEW
    return count >= _least_for_kernels


def _run(name: str, *arguments: "Argument") -> None:
    if column_kernel(f"arithmetic.{name}")(*arguments):
        raise OverflowError("a number does not fit its column")


def zeros(typecode: str, count: int) -> "array[int]":
    return array(typecode, [0]) * count


def as_words(numbers: Sequence[int]) -> "array[int]":
    if isinstance(numbers, array):
        return numbers if numbers.typecode == "q" else converted(numbers, "q")
    if isinstance(numbers, range) and numbers.step == 1:
        return marked(b"\1" * len(numbers), numbers.start)
    return array("q", numbers)


def gather(column: "array[int]", order: Sequence[int]) -> "array[int]":
    """The column's values at the places in `order`."""
    if isinstance(order, range) and order.step == 1:
        return column[order.start : order.stop]
    if not is_bulk(len(order)):
        return array(column.typecode, map(column.__getitem__, order))
    out = zeros(column.typecode, len(order))
    _run("gather", column, column.itemsize, as_words(order), len(order), out)
    return out


def scatter(column: "array[int]", order: Sequence[int], values: "array[int]") -> None:
    """Put the first of the values at the places in `order`."""
    assert len(values) >= len(order)
    if not is_bulk(len(order)):
        collections.deque(map(column.__setitem__, order, values), 0)
        return
    _run("scatter", column, column.itemsize, as_words(order), len(order), values, values.itemsize)


def offsets(sizes: "array[int]", start: int = 0) -> "array[int]":
    """Where each begins if they lie end to end from `start`, and then where the last ends."""
    if not is_bulk(len(sizes)):
        return array("q", itertools.accumulate(sizes, initial=start))
    out = zeros("q", len(sizes) + 1)
    _run("offsets", sizes, sizes.itemsize, len(sizes), start, out)
    return out


def total(column: "array[int]") -> int:
    return offsets(column)[-1]


def plus(column: "array[int]", more: int, typecode: str = "q") -> "array[int]":
    if not is_bulk(len(column)):
        return array(typecode, map(more.__add__, column))
    out = zeros(typecode, len(column))
    _run("plus", column, column.itemsize, len(column), more, out, out.itemsize)
    return out


def converted(column: "array[int]", typecode: str) -> "array[int]":
    return plus(column, 0, typecode)


def within(column: "array[int]", least: int, most: int = _GREATEST) -> bytearray:
    """Marks for the values from `least` to `most`."""
    if not is_bulk(len(column)):
        return bytearray(least <= value <= most for value in column)
    out = bytearray(len(column))
    _run("within", column, column.itemsize, len(column), least, most, out)
    return out


def marked(marks: bytes | bytearray, first: int = 0) -> "array[int]":
    """The places that are marked, counted from `first`."""
    if not is_bulk(len(marks)):
        return array("q", itertools.compress(itertools.count(first), marks))
    out = zeros("q", len(marks) - marks.count(0))
    _run("marked", marks, len(marks), first, out)
    return out


def chosen(column: "array[int]", marks: bytes | bytearray) -> "array[int]":
    assert len(marks) <= len(column)
    return gather(column, marked(marks))


def ranges(firsts: "array[int]", counts: "array[int]") -> "array[int]":
    """For each of the `firsts`, as many numbers from it on as its count says."""
    assert (firsts.typecode, counts.typecode, len(firsts)) == ("q", "I", len(counts))
    if not is_bulk(len(firsts)):
        each = map(range, firsts, map(int.__add__, firsts, counts))
        return array("q", itertools.chain.from_iterable(each))
    out = zeros("q", total(counts))
    _run("ranges", firsts, counts, len(firsts), out)
    return out


def repeated(values: Iterable[int], counts: Iterable[int], typecode: str = "q") -> "array[int]":
    """Each value as many times as its count says."""
    return array(typecode, itertools.chain.from_iterable(map(itertools.repeat, values, counts)))


def flattened(
    lists: Mapping[int, Sequence[int]], keys: Iterable[int]
) -> "tuple[array[int], array[int]]":
    """The keys' lists, end to end, and the length of each. A key may have none."""
    found = list(map(lists.get, keys, itertools.repeat(())))
    return array("q", itertools.chain.from_iterable(found)), array("q", map(len, found))


def is_all(column: "array[int]", value: int) -> bool:
    return column.tobytes() == array(column.typecode, [value]).tobytes() * len(column)


def is_uniform(column: "array[int]") -> bool:
    return not column or is_all(column, column[0])


def distinct(column: "array[int]") -> set[int]:
    return set(column[:1] if is_uniform(column) else column)
