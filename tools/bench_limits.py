"""Measures start-up, scaling, worst cases and the single pipelines, each beside its yardstick.

    python tools/bench_limits.py SILESIA_FOLDER TREE [--scratch /dev/shm] [--only NAME...]

Whole processes are timed, the commands of one comparison take turns, and figures are medians.
"""

import argparse
import contextlib
import os
import shlex
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from bench_bwt import SHAPE_SIZE, hard_shapes
from bwtar.codecs.registry import PIPELINES
from timing import BWTAR, Timing, timed

Rows = Iterator[tuple[str, str]]


def race(*commands: str, rounds: int = 5) -> list[Timing]:
    """The first round warms the caches and is not counted. `out` is removed before each run."""

    def run(command: str) -> Timing:
        timed("rm -rf out")
        return timed(command.replace("bwtar ", f"{shlex.join(BWTAR)} "))

    runs = [[run(command) for command in commands] for _ in range(rounds + 1)][1:]
    return [
        Timing(*map(statistics.median, zip(*each, strict=True))) for each in zip(*runs, strict=True)
    ]


def versus(ours: Timing, theirs: Timing, yardstick: str) -> str:
    return f"{ours.seconds:.2f} s, {ours.seconds / theirs.seconds:.2f} × {yardstick}"


def start_up() -> Rows:
    timed("head -c 4096 $CORPUS/dickens >small")
    python = shlex.join([sys.executable, "-c", "pass"])
    bare, *ours = race(python, "bwtar c a small", "bwtar x a -C out", "bwtar l a", rounds=21)
    for name, timing in zip("cxl", ours, strict=True):
        yield f"Warm `{name}`, a 4 KB file", versus(timing, bare, "`python -c pass`")
    for name, path in {
        "a 4 KB file": "small",
        "dickens": "$CORPUS/dickens",
        "Silesia-7": "$CORPUS",
        "the tree": "$TREE",
    }.items():
        cold = timed(f"BWTAR_CACHE_DIR=$(mktemp -dp .) {shlex.join(BWTAR)} c a {path}")
        yield f"The very first `c`, {name}", f"{cold.seconds:.1f} s"


def cores() -> Rows:
    commands = [
        f"bwtar {words} -j{jobs}" for words in ("c a $CORPUS", "x a -C out") for jobs in (1, 2)
    ]
    times = race(*commands, rounds=9)
    for name, (one, two) in {"Packing": times[:2], "Unpacking": times[2:]}.items():
        yield (
            f"{name} Silesia-7, two jobs against one",
            f"{one.seconds / two.seconds:.2f} × as fast",
        )


def interrupt() -> Rows:
    waits = []
    for level in ([], ["--best"]) * 3:
        process = subprocess.Popen([*BWTAR, "c", "-q", "a", *level, os.environ["CORPUS"]])
        time.sleep(0.7)
        started = time.perf_counter()
        process.send_signal(signal.SIGINT)
        process.wait()
        waits.append(time.perf_counter() - started)
    yield "From Ctrl-C to the end of `c` (slowest of six)", f"{max(waits):.2f} s"


def one_member() -> Rows:
    timed(f"{shlex.join(BWTAR)} c a -C $TREE .")
    timed("find $TREE -type f -size 8 -printf '%P\\n' | sort >names")
    names = Path("names").read_text().splitlines()
    chosen = [shlex.quote(names[len(names) * part // 6]) for part in range(1, 6)]
    everything, *singles = race(
        "bwtar x a -C out", *(f"bwtar x a -C out {name}" for name in chosen)
    )
    yield (
        "One small file from the tree (slowest of five)",
        versus(max(singles), everything, "all of it"),
    )


def noise() -> Rows:
    timed("head -c 500000000 /dev/urandom >noise")
    [timing] = race("bwtar c out noise && wc -c <out >size")
    growth = int(Path("size").read_text()) / 5e8 - 1
    yield "Packing 500 MB of random bytes", f"{500 / timing.seconds:.0f} MB/s, {growth:.4%} larger"


def _scaled(name: str, small: str, large: str, commands: list[str]) -> Rows:
    for command in commands:
        one, ten = race(*(f"bwtar {command.format(size)}" for size in (small, large)), rounds=1)
        tenth = f"a tenth of it ({one.seconds:.2f} s, {one.megabytes:.0f} MB)"
        yield f"`{command[0]}`, {name}", f"{ten.megabytes:.0f} MB, {versus(ten, one, tenth)}"


def large_input() -> Rows:
    timed("cat $CORPUS/* $CORPUS/* >one; for _ in {1..10}; do cat one; done >ten")
    yield from _scaled("a 1.6 GB file", "one", "ten", ["c {0}.a {0}", "x {0}.a -C out"])


def many_files() -> Rows:
    words = Path(os.environ["CORPUS"], "dickens").read_bytes()
    for name, count in {"one": 100_000, "ten": 1_000_000}.items():
        for number in range(count):
            folder = f"{name}/folder-{number // 1000}"
            if number % 1000 == 0:
                os.makedirs(folder)
            Path(f"{folder}/file-{number}.txt").write_bytes(
                words[number * 9 :][: 20 + number % 200]
            )
    yield from _scaled(
        "a million files", "one", "ten", ["c {0}.a {0}", "l {0}.a", "x {0}.a -C out"]
    )


def pipelines() -> Rows:
    timed("tar -cf corpus.tar $CORPUS")
    for codec, peer, path in (("wfc", "bzip3", "$CORPUS/dickens"), ("wzip", "bzip2", "corpus.tar")):
        packs = f"bwtar c a -j1 --codec {codec} {path}", f"{peer} -c <{path} >b"
        times = race(*packs, "bwtar x a -j1 -C out", f"{peer} -dc <b >out", rounds=3)
        data = "dickens" if codec == "wfc" else "Silesia-7"
        yield f"`{codec}` packing {data}, one job", versus(*times[:2], peer)
        yield f"`{codec}` unpacking {data}, one job", versus(*times[2:], peer)


def search() -> Rows:
    timed(f"{shlex.join(BWTAR)} c a --codec wzip --filters none $CORPUS")
    grep, test = race("bwtar grep 'the rest is not here' a; [ $? = 1 ]", "bwtar t a")
    yield "`grep` for an absent string in Silesia-7 as `wzip`", versus(grep, test, "`t`")


def worst_cases() -> Rows:
    """Prose is dickens and then reymont, cut to the same 16 MB."""
    text = b"".join(
        Path(os.environ["CORPUS"], name).read_bytes() for name in ("dickens", "reymont")
    )
    shapes = {"prose": text[:SHAPE_SIZE], **hard_shapes()}
    for name, data in shapes.items():
        Path(name).write_bytes(data)
    for pipeline in PIPELINES[1:]:
        pack = f"bwtar c {{0}}.a {{0}} -j1 --filters none --codec {pipeline.name}"
        worst = []
        for command in (pack, "bwtar t -j1 {0}.a"):
            prose, *others = race(*map(command.format, shapes), rounds=1)
            timing, name = max(zip(others, list(shapes)[1:], strict=True))
            worst.append(f"{timing.seconds / prose.seconds:.1f} × ({name})")
        yield (
            f"`{pipeline.name}`, the slowest hard input against prose",
            "packs {}, unpacks {}".format(*worst),
        )


PARTS = [
    start_up,
    cores,
    interrupt,
    one_member,
    noise,
    large_input,
    many_files,
    pipelines,
    search,
    worst_cases,
]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("tree", type=Path)
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    arguments = parser.parse_args()
    os.environ.update(CORPUS=str(arguments.corpus.resolve()), TREE=str(arguments.tree.resolve()))
    for part in PARTS:
        if not arguments.only or part.__name__ in arguments.only:
            with (
                tempfile.TemporaryDirectory(dir=arguments.scratch) as place,
                contextlib.chdir(place),
            ):
                for what, figure in part():
                    print(f"| {what} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
