"""pipelines/fpa.md."""

from verdicts import Damaged

from pipelines.lzw_fp import Draft, Reader


def decode(bits: int, payload: bytes, n: int) -> bytes:
    return Flexible(bits, n).read(payload)


class Flexible(Reader):
    """Begins a draft wherever a code starts."""

    def emit_code(self, code: int) -> None:
        start = len(self.output)
        super().emit_code(code)
        if self.draft is not None:
            raise Damaged("a code leaves the draft unfinished")
        self.draft = Draft(start, code)
