"""The commands `c` and `a`."""

import os
import time

from bwtar.archive.write import transaction
from bwtar.archive.write.writer import Writer
from bwtar.cli import protection, setup
from bwtar.cli.parsing import Arguments
from bwtar.cli.terminal import Terminal
from bwtar.errors import Error, UsageError
from bwtar.format.columns import gather
from bwtar.format.entry import FILE, FOLDER, ROOT, check_limits, member_path
from bwtar.fs.disk import own_entry
from bwtar.fs.paths import identity
from bwtar.fs.source import CommandSource, StreamSource
from bwtar.fs.sources import Sources
from bwtar.fs.walk import Walker, WalkOptions
from bwtar.report import file_error, printable
from bwtar.storage.atomic_file import create_output
from bwtar.storage.output import DescriptorOutput, Output


def open_output(name: str, force: bool, terminal: Terminal, overwrite: bool = False) -> Output:
    output: Output
    if setup.is_url(name):
        from bwtar.storage.remote_output import create_url_output

        output = create_url_output(name, terminal, force)
    elif name == "-":
        output = DescriptorOutput(os.dup(1), b"standard output")
    else:
        output = create_output(os.fsencode(name), terminal, force, overwrite)
    terminal.output_is_a_view = name != "-" and identity(os.fstat(1)) not in output.own
    return output


def create(arguments: Arguments, terminal: Terminal) -> None:
    started, options, paths = (
        time.monotonic(),
        setup.pack_options(arguments),
        given_paths(arguments),
    )
    guard = protection.protection(arguments, terminal)
    with setup.workers(arguments) as workers:
        output = open_output(arguments.archive, arguments.force, terminal, arguments.overwrite)
        with transaction.creating(output, options, workers, terminal, guard) as writer:
            writer.finish(gather_sources(paths, writer, arguments, terminal)[0])
            rows, order = writer.written()
            kinds = gather(rows.kind, order)
            in_vain = terminal.status == 2 and set(kinds) <= (
                {FOLDER} if output.replaces else set()
            )
            if in_vain or (output.replaces and not kinds):
                raise Error(f"nothing to archive, so {printable(output.name)} was not written")
            if not kinds:
                terminal.note("nothing to archive, so the archive is empty")
            tell_of_empty_input(writer, arguments, terminal)
    if os.isatty(2) and not terminal.quiet:
        terminal.end_progress()
        size = rows.total_size(order)
        terminal.note(
            _summary(kinds.count(FILE), size, writer.frames.offset, time.monotonic() - started)
        )


def _summary(files: int, size: int, packed: int, seconds: float) -> str:
    from bwtar.cli.views.style import plural, short_size

    ratio = f" ({packed / size:.1%})" if size else ""
    sizes = f"{short_size(size)} packed to {short_size(packed)}{ratio}"
    return f"{plural(files, 'file')}, {sizes} in {seconds:.1f} s"


def add(arguments: Arguments, terminal: Terminal) -> None:
    from bwtar.archive.write import addition

    options, paths = setup.pack_options(arguments), given_paths(arguments)
    if arguments.archive == "-" or setup.is_url(arguments.archive):
        raise UsageError("only a local file can be added to")
    name, keys = os.fsencode(arguments.archive), protection.keys(arguments, terminal)
    guard = protection.protection(arguments, terminal)
    with setup.workers(arguments) as workers:
        with addition.appending(name, options, workers, terminal, keys, guard) as writer:
            sources, _ = gather_sources(paths, writer, arguments, terminal)
            if arguments.update and writer.earlier:
                from bwtar.archive.write.merge import changed_sources

                sources = changed_sources(sources, writer.earlier, options.latest_time)
            if sources:
                writer.finish(sources)
                tell_of_empty_input(writer, arguments, terminal)
            elif terminal.status:
                raise Error(f"nothing to add, so {arguments.archive} is unchanged")


def given_paths(arguments: Arguments) -> list[bytes]:
    if not (arguments.paths or arguments.files_from or arguments.stdin_name is not None):
        hint = "name the archive first, then what goes in it"
        raise UsageError("nothing to archive", hint)
    if arguments.stdin_from is not None and arguments.stdin_name is None:
        raise UsageError("--stdin-from needs --stdin-name, to name what the command prints")
    if arguments.directory is not None:
        try:
            os.stat(os.path.join(arguments.directory, "."))
        except OSError as error:
            raise file_error("work in it", arguments.directory, error) from error
    reads_input = arguments.stdin_name is not None and arguments.stdin_from is None
    return setup.names(arguments.paths, arguments, reads_input)


def gather_sources(
    paths: list[bytes], writer: Writer, arguments: Arguments, terminal: Terminal
) -> tuple[Sources, list[bytes]]:
    """What to store, as it will be stored, and the names of what could not be read or listed."""
    setup.announce_compiling(terminal)
    terminal.begin_progress("Packing")
    terminal.ignores_changes = arguments.ignore_changed
    options = WalkOptions(
        os.fsencode(arguments.directory or ""),
        setup.exclusions(arguments),
        arguments.dereference,
        arguments.one_file_system,
        not arguments.no_recursion,
        arguments.exclude_caches,
    )
    walker = Walker(options, writer.output.own, writer.workers, terminal)
    sources = walker.walk((path, None) for path in paths)
    if arguments.stdin_name is not None:
        name = _input_name(arguments)
        if name == ROOT or sources.rows.find(name) is not None:
            raise UsageError(f"--stdin-name '{arguments.stdin_name}' is empty or already taken")
        entry = own_entry(name, time.time_ns())
        check_limits(entry)
        if arguments.stdin_from is None:
            sources.append(StreamSource(entry, setup.standard_input()))
        else:
            sources.append(CommandSource(entry, arguments.stdin_from))
        sources.sort()
    return writer.prepare(sources), walker.unreadable


def _input_name(arguments: Arguments) -> bytes:
    return member_path(os.fsencode(arguments.stdin_name))[0]


def tell_of_empty_input(writer: Writer, arguments: Arguments, terminal: Terminal) -> None:
    """Even under --quiet: this is how a failed dump in a pipeline looks."""
    if arguments.stdin_name is None:
        return
    name = _input_name(arguments)
    new, old = writer.find(name), writer.earlier and writer.earlier.find(name)
    if new and not new.size and (writer.output.replaces or (old and old.size)):
        what = f"{old.size:,} bytes" if old else f"the earlier {printable(writer.output.name)}"
        hint = "with --stdin-from COMMAND, nothing is replaced unless the command succeeds"
        message = f"{printable(name)}: the input was empty, and replaces {what}"
        terminal.show(message, hint if arguments.stdin_from is None else "")
