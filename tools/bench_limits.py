"""Measures start-up, scaling, worst cases and the single pipelines, each beside its yardstick.

    python tools/bench_limits.py SILESIA_FOLDER TREE [--scratch /dev/shm] [--only NAME...]

Whole processes are timed, the commands of one comparison take turns, and figures are medians.
"""

import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

from bench_bwt import SHAPE_SIZE, hard_shapes
from bwtar.codecs.registry import PIPELINES
from timing import BWTAR, Rows, race, run_parts, timed, versus


def start_up() -> Rows:
    timed("head -c 4096 $CORPUS/dickens >small")
    python = shlex.join([sys.executable, "-c", "pass"])
    bare, *ours = race(python, "bwtar c a small", "bwtar x a -C out", "bwtar l a", rounds=21)
    for name, timing in zip("cxl", ours, strict=True):
        yield f"`{name}`, a 4 KB file", versus(timing, bare, "`python -c pass`")
    cold = timed(f"BWTAR_CACHE_DIR=$(mktemp -dp .) {shlex.join(BWTAR)} c a $TREE")
    yield "`c` of the tree, with an empty kernel cache", f"{cold.seconds:.1f} s"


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
        if process.wait() != -signal.SIGINT:
            sys.exit("Ctrl-C did not end it; a job in the background ignores that signal")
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
    """Each copy of the corpus has a number added to its bytes, so that none matches another."""
    corpus = b"".join(map(Path.read_bytes, sorted(Path(os.environ["CORPUS"]).iterdir())))
    for name, copies in {"one": 2, "ten": 20}.items():
        with open(name, "wb") as file:
            for copy in range(copies):
                file.write(corpus.translate(bytes((byte + copy) % 256 for byte in range(256))))
    yield from _scaled("a 1.6 GB file", "one", "ten", ["c {0}.a {0}", "x {0}.a -C out"])


def many_files() -> Rows:
    words = Path(os.environ["CORPUS"], "dickens").read_bytes()
    for name, count in {"one": 100_000, "ten": 1_000_000}.items():
        for number in range(count):
            folder = f"{name}/folder-{number // 1000}"
            if number % 1000 == 0:
                os.makedirs(folder)
            Path(f"{folder}/file-{number}.txt").write_bytes(
                words[number * 9 : number * 9 + 20 + number % 200]
            )
    yield from _scaled(
        "a million files", "one", "ten", ["c {0}.a {0}", "l {0}.a", "x {0}.a -C out"]
    )


def protection() -> Rows:
    timed("ssh-keygen -q -t ed25519 -N '' -f key")
    options = {"`--parity 5%`": "--parity 5%", "`--recipient`": "--recipient key.pub"}
    commands = (f"bwtar c out {words} $TREE" for words in ("", *options.values()))
    plain, *protected = race(*commands, rounds=11)
    for name, timing in zip(options, protected, strict=True):
        yield f"Packing the tree with {name}", versus(timing, plain, "without")
    pack = f"{shlex.join(BWTAR)} c - --stdin-name noise {' '.join(options.values())}"
    one, ten = (timed(f"head -c {size}GB /dev/urandom | {pack} | wc -c") for size in (1, 10))
    yield (
        "Peak memory with both, for a pipe of random bytes",
        f"{one.megabytes:.0f} MB for 1 GB, {ten.megabytes:.0f} MB for 10 GB",
    )


def mount() -> Rows:
    timed(f"{shlex.join(BWTAR)} c a -C $TREE . && mkdir view")
    mounted = "bwtar mount a view && {{ {}; fusermount3 -u view; }}".format
    bare, read, extract = race(mounted(":"), mounted("tar -c view | wc -c"), "bwtar x a -C out")
    yield "Mounting the tree, and unmounting it", f"{bare.seconds:.2f} s"
    yield "The same, with `tar c` of all of it between", versus(read, extract, "`x`")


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
    protection,
    mount,
    pipelines,
    search,
    worst_cases,
]


if __name__ == "__main__":
    run_parts(__doc__, ["corpus", "tree"], PARTS)
