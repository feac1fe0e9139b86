"""Turns the options for encryption and parity into keys and protection."""

from bwtar.archive.frames.protection import Keys, Protection
from bwtar.cli.parsing import Arguments
from bwtar.cli.terminal import Terminal


def keys(arguments: Arguments, terminal: Terminal) -> Keys:
    return Keys()


def protection(arguments: Arguments, terminal: Terminal) -> Protection:
    return Protection()
