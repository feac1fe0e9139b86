"""Turns the options for encryption and parity into keys and protection."""

import functools
import os

from bwtar.archive.frames.protection import Keys, Protection, requested
from bwtar.cli.parsing import Arguments
from bwtar.cli.terminal import Terminal
from bwtar.errors import UsageError


def keys(arguments: Arguments, terminal: Terminal) -> Keys:
    """Made once, as a passphrase file may be a pipe."""
    if not hasattr(arguments, "keys"):
        path = getattr(arguments, "passphrase_file", None)
        identities = getattr(arguments, "identity", [])
        passphrase = None
        if path is not None or identities:
            from bwtar.archive.frames.keys.files import is_secret, read_passphrase

            if any(map(is_secret, identities)):
                hint = "other users can see arguments, so put the key in a file"
                raise UsageError("--identity takes the name of a file, not the key itself", hint)
            passphrase = None if path is None else read_passphrase(path)
        is_for_copy = hasattr(arguments, "new_passphrase_file") and _encrypts(arguments)
        ask = functools.partial(_ask, terminal)
        arguments.keys = Keys(passphrase, identities, ask, optional=is_for_copy)
    given: Keys = arguments.keys
    return given


def protection(arguments: Arguments, terminal: Terminal) -> Protection:
    only_creates = hasattr(arguments, "force") and hasattr(arguments, "paths")
    has_passphrase = arguments.passphrase_file is not None
    if only_creates and (has_passphrase or arguments.identity) and not _encrypts(arguments):
        hint = "add --encrypt for a passphrase, or --recipient for a public key"
        raise UsageError("a key was given, but nothing says to encrypt the archive", hint)
    new_file = getattr(arguments, "new_passphrase_file", None)
    if arguments.recipient and (new_file is not None or (only_creates and has_passphrase)):
        raise UsageError("an archive is encrypted to a passphrase or to recipients, not to both")
    given = keys(arguments, terminal)
    if new_file is not None:
        from bwtar.archive.frames.keys.files import read_passphrase

        return requested(Keys(read_passphrase(new_file)), True, (), arguments.parity)
    return requested(given, arguments.encrypt, arguments.recipient, arguments.parity)


def _encrypts(arguments: Arguments) -> bool:
    return bool(arguments.encrypt or arguments.recipient)


def _ask(terminal: Terminal, prompt: str) -> str | None:
    """Only where someone can be seen to be: a script must fail, and not wait."""
    if not (os.isatty(0) or (os.isatty(2) and _has_terminal())):
        return None
    import getpass

    terminal.end_progress()
    try:
        return getpass.getpass(prompt)
    except EOFError:
        return None


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDWR | os.O_NOCTTY))
    except OSError:
        return False
    return True
