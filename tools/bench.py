"""Packs and unpacks folders with bwtar and its peers, and writes a table and a chart.

    python tools/bench.py --scratch /dev/shm --chart docs/benchmark.svg NAME=FOLDER...
    python tools/bench.py --rounds 1 --tools 'bwtar store,tar' FOLDER

Whole processes are timed, on two cores. The tools take turns, each round trip is compared with the
input, and the figures are medians. Peers that are not installed are left out.
"""

import argparse
import fnmatch
import json
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from timing import BWTAR, Timing, timed


class Tool(NamedTuple):
    """Shell commands, in which $IN is the folder's name, $A the archive and $OUT the target."""

    name: str
    needs: str
    pack: str
    unpack: str
    suffix: str = ""  # that the archive's name must have
    keeps_links: bool = True


class Result(NamedTuple):
    tool: str
    size: int
    pack: Timing
    unpack: Timing


def _filter(name: str, needs: str, pack: str, unpack: str) -> Tool:
    return Tool(name, needs, f'{_TAR} - "$IN" | {pack} >"$A"', f'{unpack} <"$A" | tar -x -C "$OUT"')


def _zstd(level: str, window: str = "") -> Tool:
    name = f"zstd {level} {window}".strip()
    return _filter(name, "zstd", f"{name} -T2", f"zstd -d {window}")


def _bwtar(name: str, flags: str) -> Tool:
    commands = f'{_BWTAR} c -j2 {flags} "$A" "$IN"', f'{_BWTAR} x -j2 "$A" -C "$OUT"'
    return Tool(f"bwtar {name}".strip(), "bwtar", *commands)


def _zpaq(method: int) -> Tool:
    """It keeps no symlinks, so only the files are compared."""
    commands = f'zpaq a "$A" "$IN" -m{method} -t2', 'zpaq x "$A" "$IN" -to "$OUT/$IN" -t2'
    return Tool(f"zpaq -m{method}", "zpaq", *commands, ".zpaq", keeps_links=False)


def _kanzi(level: int) -> Tool:
    piped = "-j 2 -i stdin -o stdout"
    return _filter(
        f"kanzi -l {level}", "kanzi", f"kanzi -c -l {level} {piped}", f"kanzi -d {piped}"
    )


def _through_a_file(name: str, pack: str, unpack: str) -> Tool:
    """For tools that cannot read a pipe, or do worse on one."""
    return Tool(
        name, name, f'{_TAR} "$A.tar" "$IN" && {pack}', f'{unpack} && tar -xf "$A.tar" -C "$OUT"'
    )


def _seven_zip() -> Tool:
    """Newer versions restore symlinks through `..` only with a switch that older ones lack."""
    links = "" if subprocess.getstatusoutput("7z i -snld20")[0] else "-snld20"
    commands = '7z a -mmt2 -snl -t7z "$A" "$IN"', f'7z x -mmt2 {links} -o"$OUT" "$A"'
    return Tool("7z", "7z", *commands, ".7z")


_TAR = "tar --sort=name -cf"
_BWTAR = shlex.join(BWTAR)
TOOLS = [
    _bwtar("store", "--codec store --filters none"),
    *(_bwtar(flag, flag) for flag in ("--fastest", "--fast", "", "--best", "--max")),
    Tool("tar", "tar", f'{_TAR} "$A" "$IN"', 'tar -xf "$A" -C "$OUT"'),
    *(_zstd("-3"), _zstd("-9", "--long=30"), _zstd("-19")),
    _filter("gzip", "gzip", "gzip", "gzip -d"),
    _filter("xz", "xz", "xz -T2", "xz -d -T2"),
    _seven_zip(),
    _filter("lbzip2", "lbzip2", "lbzip2 -n2", "lbzip2 -d -n2"),
    _filter("bzip3", "bzip3", "bzip3 -e -j2", "bzip3 -d -j2"),
    _through_a_file("bsc", 'bsc e "$A.tar" "$A"', 'bsc d "$A" "$A.tar"'),
    _through_a_file("lrzip", 'lrzip -Q -p2 -o "$A" "$A.tar"', 'lrzip -Q -d -p2 -o "$A.tar" "$A"'),
    *map(_zpaq, (1, 5)),
    *map(_kanzi, (7, 9)),
]


def round_trip(tool: Tool, folder: Path, scratch: Path | None) -> Result:
    with tempfile.TemporaryDirectory(dir=scratch) as place:
        archive, out = Path(place, f"archive{tool.suffix}"), Path(place, "out")
        out.mkdir()
        names = {"IN": folder.name, "A": str(archive), "OUT": str(out)}
        pack = timed(tool.pack, cwd=folder.parent, variables=names)
        Path(f"{archive}.tar").unlink(missing_ok=True)
        unpack = timed(tool.unpack, cwd=folder.parent, variables=names)
        _compare(folder, out / folder.name, tool)
        return Result(tool.name, archive.stat().st_size, pack, unpack)


def _compare(folder: Path, copy: Path, tool: Tool) -> None:
    words = ["diff", "-qr", "--no-dereference", folder, copy]
    done = subprocess.run(words, capture_output=True, text=True, env={**os.environ, "LC_ALL": "C"})
    for line in (done.stdout + done.stderr).splitlines():
        path = line.removeprefix("Only in ").replace(": ", "/", 1)
        if tool.keeps_links or not os.path.islink(path):
            sys.exit(f"{tool.name}: {line}")


def measure(tools: list[Tool], folder: Path, rounds: int, scratch: Path | None) -> list[Result]:
    timed(
        'tar -c "$IN" | wc -c', cwd=folder.parent, variables={"IN": folder.name}
    )  # into the cache
    runs = [[round_trip(tool, folder, scratch) for tool in tools] for _ in range(rounds)]

    def median(timings: tuple[Timing, ...]) -> Timing:
        return Timing(*map(statistics.median, zip(*timings, strict=True)))

    columns = (list(zip(*results, strict=True)) for results in zip(*runs, strict=True))
    return [
        Result(names[0], sizes[0], median(packs), median(unpacks))
        for names, sizes, packs, unpacks in columns
    ]


def table(name: str, results: list[Result]) -> str:
    lines = [
        f"| {name} | bytes | pack s | unpack s | pack MB | unpack MB |",
        "| --- | ---: | ---: | ---: | ---: | ---: |",
    ]
    for tool, size, pack, unpack in results:
        times = f"{pack.seconds:.2f} | {unpack.seconds:.2f}"
        lines.append(
            f"| {tool} | {size:,} | {times} | {pack.megabytes:.0f} | {unpack.megabytes:.0f} |"
        )
    return "\n".join(lines) + "\n"


def named(patterns: str) -> list[Tool]:
    wanted = [fnmatch.filter((tool.name for tool in TOOLS), each) for each in patterns.split(",")]
    if patterns and not all(wanted):
        sys.exit(f"not all of '{patterns}' are tools; --help lists them")
    return [tool for tool in TOOLS if any(tool.name in names for names in wanted)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("inputs", nargs="*", metavar="[NAME=]FOLDER")
    parser.add_argument("--rounds", type=int, default=3)
    names = ", ".join(tool.name for tool in TOOLS)
    parser.add_argument(
        "--tools", default="*", help=f"names or globs, with commas between: {names}"
    )
    parser.add_argument("--skip", default="", help="the same, for tools to leave out")
    parser.add_argument(
        "--scratch", type=Path, help="where to write; tmpfs keeps the disk out of it"
    )
    parser.add_argument("--chart", type=Path, help="an .svg or .png file to draw")
    parser.add_argument("--json", type=Path, help="a file that gathers the figures of several runs")
    arguments = parser.parse_args()
    skipped = named(arguments.skip)
    tools = [
        tool
        for tool in named(arguments.tools)
        if tool not in skipped and (tool.needs == "bwtar" or shutil.which(tool.needs))
    ]
    if any(tool.needs == "bwtar" for tool in tools):
        subprocess.run([*BWTAR, "precompile", "-q"], check=True)
    is_kept = arguments.json and arguments.json.exists()
    measured = json.loads(arguments.json.read_text()) if is_kept else {}
    for given in arguments.inputs:
        name, _, path = given.rpartition("=")
        folder = Path(path).resolve()
        results = measure(tools, folder, arguments.rounds, arguments.scratch)
        print(table(name or folder.name, results), flush=True)
        points = {point[0]: point for point in measured.get(name or folder.name, [])}
        for tool, size, pack, unpack in results:
            points[tool] = (tool, size, pack.seconds, unpack.seconds)
        measured[name or folder.name] = [points[tool.name] for tool in TOOLS if tool.name in points]
    if arguments.json:
        arguments.json.write_text(json.dumps(measured))
    if arguments.chart:
        from chart import draw

        draw(measured, arguments.chart)


if __name__ == "__main__":
    main()
