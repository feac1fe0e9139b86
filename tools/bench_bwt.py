"""Times the BWT and its inverse beside pydivsufsort's, on one thread.

python tools/bench_bwt.py FILE... [--shapes]
"""

import argparse
import os
import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bwtar.codecs import bwt
from bwtar.native.buffers import Workspace

SHAPE_SIZE = 16_000_000


def hard_shapes() -> dict[str, bytes]:
    """Inputs that make some suffix sorters slow."""
    shorter, longer = b"a", b"ab"
    while len(longer) < SHAPE_SIZE:
        shorter, longer = longer, longer + shorter
    noise = random.Random(0).randbytes(SHAPE_SIZE)
    return {
        "zeros": bytes(SHAPE_SIZE),
        "period-2": b"ab" * (SHAPE_SIZE // 2),
        "period-1000": noise[:1000] * (SHAPE_SIZE // 1000),
        "fibonacci": longer[:SHAPE_SIZE],
        "random": noise,
    }


def measure(text: bytes, rounds: int) -> dict[str, float]:
    """The best time in seconds of each of the four operations, which take turns."""
    import pydivsufsort  # type: ignore[import-untyped]  # OpenMP reads its settings on import

    best: dict[str, float] = {}

    def timed(name: str, operation: Callable[..., Any], *args: object) -> Any:
        start = time.thread_time()
        result = operation(*args)
        best[name] = min(best.get(name, float("inf")), time.thread_time() - start)
        return result

    work = Workspace()
    work.reserve(len(text) + bwt.memory(len(text), encoding=True) + 4096)
    data = work.copy(text)
    for _ in range(rounds):
        with work.scope():
            column = timed("forward", bwt.forward, data, work)
            primary, expected = timed("peer forward", pydivsufsort.bw_transform, text)
            if (column.primary, bytes(column.data)) != (primary, expected.tobytes()):
                raise SystemExit("the two transforms differ")
            timed("inverse", bwt.inverse, column, work)
            timed("peer inverse", pydivsufsort.inverse_bw_transform, primary, expected)
            if bytes(column.data) != text:
                raise SystemExit("the inverse is wrong")
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--shapes", action="store_true", help="add five hard 16 MB inputs")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    texts = {path.name: path.read_bytes() for path in options.files}
    if options.shapes:
        texts |= hard_shapes()
    print(f"{'input':14}{'forward MB/s':>14}{'x peer':>8}{'inverse MB/s':>14}{'x peer':>8}")
    for name, text in texts.items():
        best = measure(text, options.rounds)
        cells = (
            f"{len(text) / 1e6 / best[way]:14.1f}{best[f'peer {way}'] / best[way]:8.2f}"
            for way in ("forward", "inverse")
        )
        print(f"{name:14}{''.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
