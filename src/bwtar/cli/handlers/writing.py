"""The commands `c` and `a`."""

import os
import time

from bwtar.archive.write import transaction
from bwtar.archive.write.writer import Writer
from bwtar.cli import protection, setup
from bwtar.cli.parsing import Arguments
from bwtar.cli.terminal import Terminal
from bwtar.errors import Error, UsageError
from bwtar.format.entry import FOLDER, ROOT, member_path
from bwtar.fs.disk import own_entry
from bwtar.fs.paths import identity
from bwtar.fs.source import Source, StreamSource
from bwtar.fs.walk import Walker, WalkOptions
from bwtar.report import file_error
from bwtar.storage.atomic_file import create_output
from bwtar.storage.output import DescriptorOutput, Output


def open_output(name: str, force: bool, terminal: Terminal) -> Output:
    if setup.is_url(name):
        raise UsageError(f"{name}: cannot write to a URL", "write to - and pipe it to an uploader")
    if name == "-":
        output: Output = DescriptorOutput(os.dup(1), b"standard output")
    else:
        output = create_output(os.fsencode(name), terminal, force)
    terminal.output_is_a_view = name != "-" and identity(os.fstat(1)) not in output.own
    return output


def create(arguments: Arguments, terminal: Terminal) -> None:
    options, paths = setup.pack_options(arguments), _paths(arguments)
    guard = protection.protection(arguments, terminal)
    with setup.workers(arguments) as workers:
        output = open_output(arguments.archive, arguments.force, terminal)
        with transaction.creating(output, options, workers, terminal, guard) as writer:
            writer.finish(_sources(paths, writer, arguments, terminal))
            kinds = {entry.kind for entry in writer.entries.values()}
            in_vain = terminal.status == 2 and kinds <= ({FOLDER} if output.replaces else set())
            if in_vain or (output.replaces and not kinds):
                raise Error(f"nothing to archive, so {arguments.archive} was not written")
            if not writer.entries:
                terminal.note("nothing to archive, so the archive is empty")


def add(arguments: Arguments, terminal: Terminal) -> None:
    options, paths = setup.pack_options(arguments), _paths(arguments)
    if arguments.archive == "-" or setup.is_url(arguments.archive):
        raise UsageError("only a local file can be added to")
    name, keys = os.fsencode(arguments.archive), protection.keys(arguments, terminal)
    guard = protection.protection(arguments, terminal)
    with setup.workers(arguments) as workers:
        with transaction.appending(name, options, workers, terminal, keys, guard) as writer:
            sources = _sources(paths, writer, arguments, terminal)
            if arguments.update:
                sources = writer.changed(sources)
            if sources:
                writer.finish(sources)
            elif terminal.status:
                raise Error(f"nothing to add, so {arguments.archive} is unchanged")


def _paths(arguments: Arguments) -> list[bytes]:
    if not (arguments.paths or arguments.files_from or arguments.stdin_name is not None):
        hint = "name the archive first, then what goes in it: bwtar c out.bwtar PATH..."
        raise UsageError("nothing to archive", hint)
    if arguments.directory is not None:
        try:
            os.stat(os.path.join(arguments.directory, "."))
        except OSError as error:
            raise file_error("work in it", arguments.directory, error) from error
    return setup.names(arguments.paths, arguments, arguments.stdin_name is not None)


def _sources(
    paths: list[bytes], writer: Writer, arguments: Arguments, terminal: Terminal
) -> list[Source]:
    setup.announce_compiling(terminal)
    terminal.begin_progress("Packing")
    options = WalkOptions(
        os.fsencode(arguments.directory or ""),
        setup.exclusions(arguments),
        arguments.dereference,
        arguments.one_file_system,
    )
    walker = Walker(options, writer.output.own, terminal)
    for path in paths:
        walker.add(path)
    sources: list[Source] = list(walker.sources.values())
    if arguments.stdin_name is not None:
        name = member_path(os.fsencode(arguments.stdin_name))[0]
        if name == ROOT or name in walker.sources:
            raise UsageError(f"--stdin-name '{arguments.stdin_name}' is empty or already taken")
        sources.append(StreamSource(own_entry(name, time.time_ns()), setup.standard_input()))
    return sources
