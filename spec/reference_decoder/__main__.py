"""A plain, slow extractor for bwtar archives, written from the spec alone.

    python spec/reference_decoder ARCHIVE DIR

It needs only the standard library. It decodes and checks the whole archive in memory before it
writes anything, so a bad archive leaves nothing behind. The exit status is 0 or, on any failure, 2.

In the order of FORMAT.md: fields, verdicts, frames, blocks (with pipelines/ and filters/), digest,
sheets, entries, index and archive. Then extraction puts the members on disk.
"""

import sys
from pathlib import Path

from extraction import extract
from verdicts import Refusal

from archive import read_archive

FAILURE = 2


def main(arguments: list[str]) -> int:
    if len(arguments) != 2:
        print("usage: python reference_decoder ARCHIVE DIR", file=sys.stderr)
        return FAILURE
    source, folder = arguments
    try:
        entries, blocks = read_archive(Path(source).read_bytes())
        return 0 if extract(entries, blocks, folder) else FAILURE
    except Refusal as refusal:
        print(f"{refusal.verdict}: {refusal}", file=sys.stderr)
    except MemoryError:
        print("the archive needs more memory than there is", file=sys.stderr)
    except OSError as error:
        print(error, file=sys.stderr)
    return FAILURE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
