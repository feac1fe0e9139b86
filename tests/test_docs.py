"""The examples in the README, the docs and the help pages run, and the links lead somewhere.

A page's `sh` and `python` blocks run in order, in a folder that holds `src/notes.txt`.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bwtar.cli.commands import COMMANDS
from bwtar.codecs.registry import FILTERS, PIPELINES
from driving import write_tree
from samples import prose

CHECKOUT = Path(__file__).parents[1]
PAGES = [CHECKOUT / "README.md", *sorted(CHECKOUT.glob("docs/*.md"))]


@pytest.fixture
def run(here, monkeypatch):
    write_tree(here, {"src/notes.txt": b"TODO: more\n" + prose(5000), "src/main.o": b"\0"})
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def run(language, text):
        shell = ["bash", "-e", "-o", "pipefail"] if language == "sh" else [sys.executable]
        done = subprocess.run([*shell, "-c", text], capture_output=True, stdin=subprocess.DEVNULL)
        assert done.returncode == 0, f"{text}\n{done.stderr.decode()}"

    return run


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_in_a_page(run, page):
    for language, text in examples(page):
        run(language, text)


def test_examples_in_help(run):
    runnable = [command for command in COMMANDS if "mount" not in command.names]
    run("sh", "\n".join(line for command in runnable for line in command.examples))


def test_links():
    for page in [*PAGES, *CHECKOUT.glob("spec/**/*.md"), CHECKOUT / "corpora/README.md"]:
        prose_only = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose_only):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_pages_are_complete():
    usage, codecs = ((CHECKOUT / f"docs/{name}.md").read_text() for name in ("usage", "codecs"))
    flags = {option.flags[-1] for command in COMMANDS for option in command.options}
    assert [flag for flag in flags if flag not in usage] == []
    assert [each.name for each in (*PIPELINES, *FILTERS) if f"`{each.name}`" not in codecs] == []
