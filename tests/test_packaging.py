import os
import subprocess
import sys
import zipfile
from pathlib import Path

from driving import read_tree, write_tree
from samples import prose

CHECKOUT = Path(__file__).parents[1]


def run(*words, **options):
    return subprocess.run(words, check=True, capture_output=True, text=True, **options).stdout


def test_a_wheel_works_outside_the_checkout(here):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", here, CHECKOUT)
    [wheel] = here.glob("*-py3-none-any.whl")
    assert "bwtar/py.typed" in zipfile.ZipFile(wheel).namelist()
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target=site", wheel)
    installed = {"env": {**os.environ, "PYTHONPATH": str(here / "site")}}
    where = run(sys.executable, "-c", "import bwtar; print(bwtar.__file__)", **installed)
    assert where.startswith(str(here))
    write_tree("in", {"f": prose(9000)})
    run("site/bin/bwtar", "c", "a", "-C", "in", "f", **installed)
    run(sys.executable, "-m", "bwtar", "x", "a", "-C", "out", **installed)
    assert read_tree("out") == read_tree("in")
