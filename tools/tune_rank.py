"""Tunes the `rank` pipeline's model on sample files, and prints `rank_tuning.py`.

    python tools/tune_rank.py prose.txt:3 sources.txt:2 program ... > rank_tuning.py

A number after a colon weighs the file. The search starts from the present values and moves one
at a time while that helps. The values are part of the bitstream, so new ones need a new id.
"""

import argparse
import itertools
import math
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from bwtar.bitstream.rank_tables import BANDS, SYMBOLS
from bwtar.bitstream.rank_tuning import TUNING
from bwtar.codecs import bwt
from bwtar.codecs.pipelines import rank
from bwtar.native.buffers import Workspace

Tuning = Mapping[str, Sequence[int]]

SHORT_BYTES = 96 << 10  # each file also gives short blocks, so that learning starts fast
SHORT_WEIGHT = 0.05
LEAST_GAIN = 1e-5  # as a fraction of the size
LARGEST = 0x7FFF
NUDGES = {"bias": 2500, "slope": 400}  # these may change sign, so they move by sums


class Sample(NamedTuple):
    column: bwt.Column
    weight: float
    is_short: bool


def load_samples(arguments: Sequence[str], limit: int) -> Iterator[Sample]:
    """Each file is sorted whole, and four parts of its column stand for it."""
    work = Workspace()
    for argument in arguments:
        path, _, number = argument.partition(":")
        data, weight = Path(path).read_bytes(), float(number or 1)
        whole = bytes(bwt.forward(work.copy(data), work).data)
        quarter = math.ceil(len(whole) / 4)
        starts = range(0, len(whole), quarter)
        parts = b"".join(whole[start:][: min(quarter, limit // 4)] for start in starts)
        yield Sample(bwt.Column(work.copy(parts), 1), weight, is_short=False)
        for start in (0, len(data) // 2):
            column = bwt.forward(work.copy(data[start : start + SHORT_BYTES]), work)
            yield Sample(column, weight * SHORT_WEIGHT, is_short=True)


def cost(tuning: Tuning, samples: Sequence[Sample], work: Workspace) -> float:
    """The weighted mean of the logarithms of the coded sizes."""
    packed, total = rank.pack_tuning(tuning), 0.0
    for column, weight, _ in samples:
        with work.scope():
            size = rank.encode(column, work.take(2 * len(column.data) + 1024), 0, work, packed)
        total += weight * math.log(size or math.inf)
    return total / sum(sample.weight for sample in samples)


def moved(tuning: Tuning, name: str, places: range, step: float) -> Tuning:
    values, nudge = list(tuning[name]), NUDGES.get(name.split()[0])
    for place in places:
        value = values[place] + nudge * step if nudge else values[place] * math.exp(step)
        values[place] = max(-LARGEST, min(round(value), LARGEST))
    return {**tuning, name: values}


def improve(
    tuning: Tuning, name: str, samples: Sequence[Sample], step: float, work: Workspace
) -> Tuning:
    """One pass over a group of values. A zero that moves by factors stays: its term is off."""
    values = tuning[name]
    if name.split()[0] in NUDGES:  # starting values show best, and soonest, in short blocks
        samples = [sample for sample in samples if sample.is_short]
    cuts = [*BANDS, SYMBOLS] if len(values) == SYMBOLS else range(len(values) + 1)
    start = best = cost(tuning, samples, work)
    for places in itertools.starmap(range, itertools.pairwise(cuts)):
        before = best
        for direction in (step, -step):
            while (trial := moved(tuning, name, places, direction))[name] != list(tuning[name]):
                trial_cost = cost(trial, samples, work)
                if trial_cost > best - LEAST_GAIN:
                    break
                tuning, best = trial, trial_cost
            if best < before:
                break
    print(f"{name}, step {step}: {best - start:+.3%}", file=sys.stderr)
    return tuning


def render(tuning: Tuning, files: Sequence[str]) -> str:
    title = "The `rank` model's values, from tools/tune_rank.py. They are part of the format."
    origin = textwrap.fill(f"Trained on {', '.join(Path(file).name for file in files)}.", 100)
    lines = [f'"""{title}', "", origin, '"""', "", "TUNING = {"]
    for name, values in tuning.items():
        text = ", ".join(map(str, values))
        if len(values) < SYMBOLS:
            lines.append(f'    "{name}": ({text}),')
        else:
            body = textwrap.fill(text + ",", 100, initial_indent=" " * 8, subsequent_indent=" " * 8)
            lines += [f'    "{name}": (', body, "    ),"]
    return "\n".join([*lines, "}  # fmt: skip"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="+", metavar="FILE[:WEIGHT]")
    parser.add_argument("--bytes", type=int, default=2 << 20, help="the most used of each file")
    parser.add_argument("--steps", type=float, nargs="*", default=[0.4, 0.2], help="one a pass")
    parser.add_argument("--only", nargs="+", default=[""], help="how the groups' names start")
    options = parser.parse_args()
    samples = list(load_samples(options.files, options.bytes))
    work = Workspace()
    work.reserve(16 * options.bytes + (8 << 20))
    tuning: Tuning = TUNING
    for step, name in itertools.product(options.steps, TUNING):
        if name.startswith(tuple(options.only)):
            tuning = improve(tuning, name, samples, step, work)
    print(render(tuning, options.files))


if __name__ == "__main__":
    main()
