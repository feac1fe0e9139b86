"""The command `convert`."""

import contextlib

from bwtar.archive.read.opened import naming
from bwtar.cli import setup
from bwtar.cli.handlers.writing import open_output
from bwtar.cli.parsing import Arguments
from bwtar.cli.terminal import Terminal
from bwtar.convert import conversion
from bwtar.convert.sources import Incoming
from bwtar.convert.targets import target_format
from bwtar.errors import UsageError

_FOR_BWTAR_ONLY = ("codec", "filters", *setup.LEVEL_FLAGS, "block_size", "verify", "reproducible")


def convert(arguments: Arguments, terminal: Terminal) -> None:
    options, exclude = setup.pack_options(arguments), setup.exclusions(arguments)
    setup.announce_compiling(terminal)
    with contextlib.ExitStack() as resources:
        # The target's lock comes first, as the target may also be the source.
        output = open_output(arguments.target, arguments.force, terminal)
        resources.callback(output.abort)
        source = resources.enter_context(contextlib.closing(setup.open_source(arguments.source)))
        with naming(source.name), setup.workers(arguments) as workers:
            incoming = resources.enter_context(contextlib.closing(Incoming(source)))
            target = target_format(arguments.target, arguments.to, incoming.is_bwtar)
            if target.is_tar:
                _refuse_coding_options(arguments)
            terminal.begin_progress("Converting")
            conversion.convert(incoming, output, target, options, workers, terminal, exclude)


def _refuse_coding_options(arguments: Arguments) -> None:
    for key in _FOR_BWTAR_ONLY:
        if getattr(arguments, key):
            flag = f"--{key.replace('_', '-')}"
            raise UsageError(f"{flag} does not apply to a tar file", "drop it, or add --to bwtar")
