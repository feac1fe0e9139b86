"""The stream of bits and the gamma codes that pipelines/wzip.md and bw94.md share."""

from verdicts import Damaged


class Bits:
    def __init__(self, stream: bytes) -> None:
        self.stream = stream
        self.position = 0

    def left(self) -> int:
        return 8 * len(self.stream) - self.position

    def bit(self) -> int:
        if not self.left():
            raise Damaged("a stream of bits ends too soon")
        index, shift = divmod(self.position, 8)
        self.position += 1
        return (self.stream[index] >> shift) & 1

    def number(self, bits: int) -> int:
        return sum(self.bit() << place for place in range(bits))

    def gamma(self) -> int:
        for zeros in range(17):
            if self.bit():
                return (1 << zeros) + self.number(zeros)
        raise Damaged("a gamma code is too long")

    def finish(self) -> None:
        if self.left() >= 8 or self.number(self.left()):
            raise Damaged("a stream has bits left over")
