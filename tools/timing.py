"""Times whole commands, for the benchmarks."""

import argparse
import contextlib
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

BWTAR = [sys.executable, "-m", "bwtar"]
Rows = Iterator[tuple[str, str]]


class Timing(NamedTuple):
    seconds: float
    megabytes: float  # the peak resident memory of the largest process


def timed(
    command: str, cwd: Path | None = None, variables: dict[str, str] | None = None, status: int = 0
) -> Timing:
    """Run a shell command. GNU time measures memory, as a child's own count starts at ours."""
    with tempfile.NamedTemporaryFile("r") as usage:
        words = [
            "time",
            "-q",
            "-f",
            "%M",
            "-o",
            usage.name,
            "bash",
            "-o",
            "pipefail",
            "-c",
            command,
        ]
        environment = {**os.environ, **(variables or {})}
        started = time.perf_counter()
        done = subprocess.run(
            words, cwd=cwd, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        )
        seconds = time.perf_counter() - started
        if done.returncode != status:
            sys.exit(f"{command}: status {done.returncode}\n{done.stderr.decode()}")
        return Timing(seconds, int(usage.read()) * 1024 / 1e6)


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


def run_parts(about: str, folders: list[str], parts: Sequence[Callable[[], Rows]]) -> None:
    """Print each part's rows. It runs in an empty folder, with `folders` in the environment."""
    parser = argparse.ArgumentParser(
        description=about, formatter_class=argparse.RawTextHelpFormatter
    )
    for name in folders:
        parser.add_argument(name, type=os.path.abspath)
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    arguments = parser.parse_args()
    os.environ.update({name.upper(): getattr(arguments, name) for name in folders})
    for part in parts:
        if not arguments.only or part.__name__ in arguments.only:
            with (
                tempfile.TemporaryDirectory(dir=arguments.scratch) as place,
                contextlib.chdir(place),
            ):
                for what, figure in part():
                    print(f"| {what} | {figure} |", flush=True)
