"""Suffix sorting by induction (Nong, Zhang and Chan's SA-IS), one level per call."""

from bwtar.native.lang import I32, U8, inline, kernel
from bwtar.native.scalar import fill_bytes, prefetch


@inline
def find_buckets(text: I32, size: int, buckets: I32, alphabet: int, ends: int) -> None:
    fill_bytes(buckets, 0, 4 * alphabet)
    for index in range(size):
        buckets[text[index]] += 1
    total = 0
    for symbol in range(alphabet):
        count = buckets[symbol]
        buckets[symbol] = total + ends * count
        total += count


@inline
def list_valleys(text: I32, size: int, out: I32) -> int:
    count, rising = 0, False
    for index in range(size - 2, -1, -1):
        was_rising = rising
        rising = text[index] < text[index + 1] + rising
        if was_rising and not rising:
            count += 1
            out[-count] = index + 1
    return count


@inline
def induce(text: I32, size: int, order: I32, buckets: I32, alphabet: int) -> None:
    find_buckets(text, size, buckets, alphabet, 0)
    order[buckets[text[size - 1]]] = size - 1
    buckets[text[size - 1]] += 1
    for row in range(size):
        prefetch(text + order[min(row + 32, size - 1)])
        suffix = order[row]
        if suffix > 0 and text[suffix - 1] >= text[suffix]:
            order[buckets[text[suffix - 1]]] = suffix - 1
            buckets[text[suffix - 1]] += 1
    find_buckets(text, size, buckets, alphabet, 1)
    for row in range(size - 1, -1, -1):
        prefetch(text + order[max(row - 32, 0)])
        suffix = order[row]
        if suffix > 0 and text[suffix - 1] < text[suffix] + (row >= buckets[text[suffix]]):
            buckets[text[suffix - 1]] -= 1
            order[buckets[text[suffix - 1]]] = suffix - 1


@kernel
def reduce(text: I32, size: int, order: I32, buckets: I32, alphabet: int, names: I32) -> int:
    count = list_valleys(text, size, names + size)
    fill_bytes(order, 0, 4 * size)
    find_buckets(text, size, buckets, alphabet, 1)
    for index in range(size - count, size):
        buckets[text[names[index]]] -= 1
        order[buckets[text[names[index]]]] = names[index]
    induce(text, size, order, buckets, alphabet)
    fill_bytes(names, 0, 2 * size)
    for index in range(size - count, size):
        end = names[index + 1] + 1 if index + 1 < size else size + 1
        names[names[index] >> 1] = end - names[index]
    name, previous, previous_length = 0, 0, 0
    for row in range(size):
        suffix = order[row]
        if suffix > 0 and row >= buckets[text[suffix]] and text[suffix - 1] > text[suffix]:
            length = names[suffix >> 1]
            same = length == previous_length and max(suffix, previous) + length <= size
            offset = 0
            while same and offset < length:
                same = text[suffix + offset] == text[previous + offset]
                offset += 1
            name += not same
            names[suffix >> 1] = name
            previous, previous_length = suffix, length
    for index in range(count):
        names[index] = names[names[size - count + index] >> 1] - 1
    return name << 32 | count


@kernel
def expand(text: I32, size: int, order: I32, buckets: I32, alphabet: int, spare: I32) -> int:
    count = list_valleys(text, size, spare + size)
    fill_bytes(order + count, 0, 4 * (size - count))
    find_buckets(text, size, buckets, alphabet, 1)
    for row in range(count - 1, -1, -1):
        suffix = spare[size - count + order[row]]
        order[row] = 0
        buckets[text[suffix]] -= 1
        order[buckets[text[suffix]]] = suffix
    induce(text, size, order, buckets, alphabet)
    return 0


@kernel
def widen(text: U8, size: int, out: I32) -> int:
    for index in range(size):
        out[index] = text[index]
    return 0


@kernel
def emit(text: U8, size: int, order: I32, column: U8, starts: I32, shift: int) -> int:
    column[0] = text[size - 1]
    written = 1
    for row in range(size):
        suffix = order[row]
        if suffix >> shift << shift == suffix:
            starts[suffix >> shift] = row + 1
        if suffix:
            column[written] = text[suffix - 1]
            written += 1
    return 0
