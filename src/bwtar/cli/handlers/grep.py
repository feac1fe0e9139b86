"""The command `grep`."""

import os

from bwtar.archive.read.contents import Content, for_each
from bwtar.cli import setup
from bwtar.cli.parsing import Arguments
from bwtar.cli.terminal import Terminal
from bwtar.format.entry import FILE
from bwtar.operations.grep import Matcher
from bwtar.operations.grep_prefilter import narrow
from bwtar.report import printable


def grep(arguments: Arguments, terminal: Terminal) -> None:
    matcher = Matcher(os.fsencode(arguments.text))
    names_only = arguments.files_with_matches or arguments.quiet
    with_text = not (names_only or arguments.count)
    numbered = with_text and arguments.line_number
    found = False

    def search(content: Content) -> None:
        nonlocal found
        names = [entry.path for entry in content.entries]
        if terminal.is_terminal:
            names = [printable(name).encode() for name in names]
        count, repeated = 0, []
        for number, text in matcher.lines(content, numbered, with_text):
            found, count = True, count + 1
            if names_only:
                break
            if with_text:
                line = b":%d:%s\n" % (number, text) if numbered else b":%s\n" % text
                terminal.write(names[0] + line)
                repeated += [line] * (len(names) > 1)
        for place, name in enumerate([] if arguments.quiet else names):
            if names_only:
                terminal.write(name + b"\n" if count else b"")
            elif arguments.count:
                terminal.write(b"%s:%d\n" % (name, count))
            elif place:
                terminal.write(b"".join(name + line for line in repeated))

    setup.announce_compiling(terminal)
    with setup.opened(arguments, terminal, indexed=True) as archive:
        assert archive.reader
        entries = [entry for entry in archive.entries() if entry.kind == FILE]
        entries = narrow(archive.reader, entries, matcher.needles, numbered)
        for_each(archive.reader.contents(entries, terminal), search, terminal)
    terminal.status = 2 if terminal.status == 2 else 0 if found else 1
