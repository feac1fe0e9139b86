import hashlib
import os
import zipfile
from pathlib import Path

import pytest

import compare_papers
import fuzz
from fetch_corpora import fetch
from samples import corpus


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_a_short_fuzz_run(target):
    refused = fuzz.fuzz(target, cases=300, seed=1)
    # Some damage must get past a parser's first checks. A whole block's digest lets none through.
    assert refused > 290 if target == "block-headers" else 0 < refused < 300


def test_corpora_are_fetched_or_copied_and_checked(here):
    with zipfile.ZipFile("good.zip", "w") as file:
        file.writestr("good", b"data")
    (here / "bad").write_bytes(b"date")
    right = [4, hashlib.sha256(b"data").hexdigest()]
    manifest = {
        "sources": {
            "zipped": f"{here.as_uri()}/{{name}}.zip",
            "plain": f"{here.as_uri()}/{{name}}",
        },
        "files": {"zipped/good": right, "plain/bad": right, "plain/gone": right},
    }
    for target, origin in ((here / "one", None), (here / "two", here / "one")):
        problems = fetch(manifest, target, origin)
        assert [problem.split(":")[0] for problem in problems] == ["plain/bad", "plain/gone"]
        assert [path.read_bytes() for path in target.glob("*/*")] == [b"data"]


def test_the_papers_figures_are_reached():
    corpus("calgary/bib")
    corpora = Path(os.environ["BWTAR_CORPORA"])
    assert [row for row in compare_papers.rows(corpora) if row.ours > 1.005 * row.published] == []
    assert compare_papers.measure(corpora, "Calgary", "bpc", level="best") <= 2.17
