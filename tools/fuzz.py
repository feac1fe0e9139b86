"""Fuzzes every decoder and parser. Each runs in its own process, under time and memory limits.

python tools/fuzz.py --cases 100000            # every target
python tools/fuzz.py wfc --first 1234 --cases 1    # one case again, by its number
"""

import argparse
import faulthandler
import importlib
import multiprocessing
import random
import resource
import sys
import time
from pathlib import Path
from typing import Any

from bwtar.errors import Error

# Each fuzz_*.py beside this file has TARGETS: by name, a function that prepares and returns a case.
TARGETS = {
    name: target
    for path in sorted(Path(__file__).parent.glob("fuzz_*.py"))
    for name, target in importlib.import_module(path.stem).TARGETS.items()
}
SECONDS_PER_CASE = 120  # a kernel may have to be compiled first
MEMORY = 4 << 30


def _run_cases(name: str, seed: int, numbers: range, progress: Any) -> None:
    faulthandler.enable()
    case = TARGETS[name]()
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    for number in numbers:
        progress[0] = number
        if number % 100 == 0 or number == numbers[0]:
            faulthandler.dump_traceback_later(SECONDS_PER_CASE, exit=True)
        try:
            case(random.Random(f"{seed} {number}"))
        except Error:
            progress[1] += 1
    faulthandler.cancel_dump_traceback_later()


def fuzz(name: str, cases: int, seed: int = 0, first: int = 0) -> int:
    """Returns how many cases were refused. Raises on a crash, a hang or a foreign exception."""
    context = multiprocessing.get_context("spawn")
    progress = context.RawArray("q", 2)
    numbers = range(first, first + cases)
    process = context.Process(target=_run_cases, args=(name, seed, numbers, progress))
    process.start()
    process.join()
    if process.exitcode:
        raise RuntimeError(f"{name}: status {process.exitcode} in case {progress[0]}, seed {seed}")
    return int(progress[1])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("targets", nargs="*", help=", ".join(TARGETS))
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    failed = False
    for name in arguments.targets or TARGETS:
        started = time.monotonic()
        try:
            refused = fuzz(name, arguments.cases, arguments.seed, arguments.first)
        except RuntimeError as error:
            print("FAILED", error, flush=True)
            failed = True
        else:
            seconds = time.monotonic() - started
            print(
                f"{name}: {arguments.cases:,} cases, {refused:,} refused, {seconds:.0f} s",
                flush=True,
            )
    sys.exit(failed)


if __name__ == "__main__":
    main()
