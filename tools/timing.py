"""Times whole commands, for the benchmarks."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

BWTAR = [sys.executable, "-m", "bwtar"]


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
