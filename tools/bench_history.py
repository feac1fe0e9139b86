"""Measures snapshots beside zpaq, and what small additions cost.

    python tools/bench_history.py DJANGO DUMPS LINUX SMALL [--scratch /dev/shm] [--only NAME...]

DJANGO and DUMPS hold one entry for each version, in name order. Whole processes are timed.
"""

import os
import shlex
import statistics
from pathlib import Path

import bwtar
from timing import BWTAR, Rows, race, run_parts, timed, versus

_BWTAR = shlex.join(BWTAR)
_ZPAQ = "zpaq a b.zpaq {} -m{} -t2".format
_MANY = 1000


def _sizes() -> str:
    return f"{os.path.getsize('a'):,} bytes; zpaq -m3, {os.path.getsize('b.zpaq'):,}"


def _states(name: str) -> Rows:
    """Each version is copied afresh into one folder, so that every file has a new time."""
    times = []
    for day, version in enumerate(sorted(Path(os.environ[name]).iterdir()), 1):
        copy = f"rm -rf live && mkdir live && cp -r {shlex.quote(str(version))} live/data"
        timed(f"{copy} && find live -exec touch -d 2020-01-{day} {{}} +")
        times.append((timed(f"{_BWTAR} snapshot a live").seconds, timed(_ZPAQ("live", 3)).seconds))
    timed(f"{_BWTAR} x a -C out && diff -r live out/live")
    ours, ratios = [own for own, _ in times[1:]], [own / peer for own, peer in times[1:]]
    yield f"`{name.lower()}` as {len(times)} states", _sizes()
    yield (
        "Each later state",
        f"{min(ours):.2f} to {max(ours):.2f} s, {min(ratios):.2f} to {max(ratios):.2f} × zpaq -m3",
    )


def releases() -> Rows:
    yield from _states("DJANGO")


def dumps() -> Rows:
    yield from _states("DUMPS")


def unchanged() -> Rows:
    timed(f"{_BWTAR} snapshot a $LINUX && {_ZPAQ('$LINUX', 1)}")
    before, rounds = os.path.getsize("a"), 9
    ours, peer = race("bwtar snapshot a $LINUX", _ZPAQ("$LINUX", 1), rounds=rounds)
    growth = (os.path.getsize("a") - before) // (rounds + 1)
    yield "A snapshot of the unchanged `linux`", f"{growth} bytes, {versus(ours, peer, 'zpaq')}"


def additions() -> Rows:
    for number in range(_MANY):
        with bwtar.open("few", "a" if number else "w") as archive:
            archive.writestr(f"file-{number}", b"%050d" % number)
    yield f"{_MANY:,} additions of one 50-byte file", f"{os.path.getsize('few'):,} bytes in all"
    timed(f"{_BWTAR} c a -C $SMALL .")
    before, count = os.path.getsize("a"), 100
    seconds = statistics.mean(
        timed(f"echo >{number}.txt && {_BWTAR} a a {number}.txt").seconds for number in range(count)
    )
    growth = (os.path.getsize("a") - before) // count
    yield f"One small addition to `small` (the mean of {count})", f"{growth} bytes, {seconds:.2f} s"


def many_states() -> Rows:
    os.mkdir("live")
    for number in range(3 * _MANY):
        Path(f"live/{number}").write_text(f"file {number}\n" * 20)
    for number in range(_MANY):
        Path(f"live/{number}").write_text(f"state {number}\n" * 20)
        bwtar.snapshot("many", ["live"])
    bwtar.snapshot("one", ["live"])
    for name, words in {"`l` of 3,000 files": "l {}", "`x -O` of one": "x -O {} live/500"}.items():
        one, many = race(*(f"bwtar {words.format(each)}" for each in ("one", "many")), rounds=11)
        yield f"{name} after {_MANY:,} snapshots", versus(many, one, "after one")


if __name__ == "__main__":
    parts = [releases, dumps, unchanged, additions, many_states]
    run_parts(__doc__, ["django", "dumps", "linux", "small"], parts)
