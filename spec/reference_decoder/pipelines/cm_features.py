"""pipelines/cm.md, "Hashes", "Features" and "Matches"."""

from collections import defaultdict


def scatter(x: int) -> int:
    return x * 0x2545F4914F6CDD1D % 2**64


def pair(x: int, y: int) -> int:
    z = scatter(scatter(x) + y)
    return z ^ (z >> 32)


def extend(x: int, y: int) -> int:
    return scatter(x + y + 1) >> 32


def last(data: bytearray, count: int) -> int:
    return int.from_bytes(data[-count:], "big")


def shape_of(byte: int) -> int:
    if 97 <= byte <= 122 or byte >= 128:
        return ord("a")
    return ord("A") if 65 <= byte <= 90 else ord("0") if 48 <= byte <= 57 else byte


class Features:
    """`value` has the features by name, and the attributes are the page's other variables."""

    def __init__(self) -> None:
        self.value: dict[str, int] = defaultdict(int)
        self.word = self.word_length = self.shapes = 0
        self.line_start = self.last_line_start = self.text = self.indent = self.last_indent = 0
        self.has_ink = False
        self.keyword = self.last_ink = self.ending = 0
        self.cell_number, self.place, self.cell_starts = 0, 0, [0] * 64
        self.seen_at, self.gaps = [0] * 256, [0] * 256
        self.record_length = self.column = self.candidate = self.votes = 0
        self.after_pair: dict[int, int] = defaultdict(int)

    def follow(self, data: bytearray) -> None:
        byte = data[-1]
        self.words(byte)
        self.lines(data, byte, len(data))
        self.cells(data, byte, len(data))
        self.records(data, byte, len(data))
        self.successors(byte, last(data, 3) >> 8)

    def words(self, byte: int) -> None:
        value, shape, last_shape = self.value, shape_of(byte), self.shapes % 256
        is_letter = shape in b"Aa"
        if self.word_length and (not is_letter or (shape, last_shape) == (65, 97)):
            value["last word"] = self.word
            self.word = self.word_length = 0
        if is_letter:
            self.word = extend(self.word, byte + 32 if shape == 65 else byte)
            self.word_length += 1
        elif shape not in b"0 _":
            value["marks"] = (256 * value["marks"] + byte) % 2**24
        if shape != last_shape:
            self.shapes = (256 * self.shapes + shape) % 2**56
        value["token"] = self.word if is_letter else byte
        value["shape"], value["long shape"] = self.shapes % 2**32, self.shapes

    def lines(self, data: bytearray, byte: int, n: int) -> None:
        value, shape = self.value, shape_of(byte)
        if byte == 10:
            if self.has_ink:
                self.last_indent, self.ending = self.indent, self.last_ink
            self.last_line_start, self.line_start = self.line_start, n
            self.indent, self.text, self.has_ink = 0, 0, False
        elif not self.has_ink and byte in b" \t":
            self.indent = min(self.indent + 1, 255)
        else:
            if not self.has_ink:
                self.keyword, self.has_ink = 0, True
            self.text = extend(self.text, 48 if shape == 48 else byte)
            if shape not in b"Aa" and self.keyword == 0:
                self.keyword = self.text
            if byte > 32:
                self.last_ink = byte
        if self.has_ink:
            offset = n - self.line_start
            at = self.last_line_start + offset
            value["line"] = self.text
            value["above"] = 256 * min(offset, 255) + (data[at] if at < self.line_start else 0)
            manner = 1 + min(self.word_length, 6)
        else:
            value["line"] = 256 * self.last_indent + self.indent
            value["above"] = extend(self.keyword, 256 * value["line"] + self.ending)
            manner = 0
        value["situation"] = 256 * manner + (self.shapes >> 8) % 256

    def cells(self, data: bytearray, byte: int, n: int) -> None:
        if byte in b"\t\n ,;|":
            self.cell_number = 0 if byte == 10 else min(self.cell_number + 1, 63)
            self.place = self.cell_starts[self.cell_number]
            self.cell_starts[self.cell_number] = n
            self.value["cell"] = self.cell_number
        else:
            self.place = min(self.place + 1, n - 1)
            self.value["cell"] = extend(self.value["cell"], byte)
        self.value["cell above"] = 256 * self.cell_number + data[self.place]

    def records(self, data: bytearray, byte: int, n: int) -> None:
        gap = n - self.seen_at[byte]
        if gap == self.gaps[byte] and 1 < gap < 4096:
            if gap == self.candidate:
                self.votes = min(self.votes + 1, 15)
                if self.votes > 3:
                    self.record_length = gap
            elif self.votes > 0:
                self.votes -= 1
            else:
                self.candidate = gap
        self.seen_at[byte], self.gaps[byte] = n, gap
        self.column = self.column + 1 if self.column + 1 < self.record_length else 0
        self.value["record"] = data[n - self.record_length] if self.record_length else 0
        self.value["field"] = 4096 * self.record_length + self.column

    def successors(self, byte: int, before: int) -> None:
        self.after_pair[before] = (256 * self.after_pair[before] + byte) % 2**16
        self.value["after pair"] = self.after_pair[256 * (before % 256) + byte]


class Match:
    def __init__(self, shortest: int, bits: int) -> None:
        self.shortest, self.bits = shortest, bits
        self.sources: dict[int, int] = defaultdict(int)
        self.source = self.length = self.misses = self.entry = 0

    @property
    def grade(self) -> int:
        steps = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 64, 128, 512)
        return sum(self.length >= step for step in steps) + 16 * min(self.misses.bit_count(), 3)

    def follow(self, data: bytearray) -> None:
        n = len(data)
        if self.source:
            missed = data[self.source] != data[-1]
            self.length = 0 if missed else min(self.length + 1, 512)
            self.misses = (2 * self.misses + missed) % 2**16
            self.source += 1
            if self.misses.bit_count() > 8:
                self.source = self.misses = 0
        other, self.sources[self.entry] = self.sources[self.entry], n
        if self.length < self.shortest:
            same = 0
            while same < min(other, 32) and data[other - 1 - same] == data[n - 1 - same]:
                same += 1
            if same >= self.shortest:
                self.source, self.length, self.misses = other, same, 0
        latest = last(data, self.shortest - 1)
        self.entry = pair(latest >> 64, latest % 2**64) >> (64 - self.bits)
