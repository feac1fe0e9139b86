"""Turns the Python interface's keywords for encryption and parity into keys and protection."""

from collections.abc import Iterable

from bwtar.archive.frames.keys.archive_key import KeySource
from bwtar.archive.frames.protection import Keys, Protection, requested, several
from bwtar.errors import UsageError

KeySources = Iterable[KeySource] | KeySource | None


def keys_and_protection(
    passphrase: str | bytes | None = None,
    identities: KeySources = (),
    recipients: KeySources = (),
    encrypt: bool = False,
    parity: int | str | None = None,
    only_creates: bool = False,
) -> tuple[Keys, Protection]:
    """A passphrase encrypts a new archive, unless there are recipients."""
    identities, recipients = several(identities), several(recipients)
    if only_creates and passphrase is not None and recipients:
        raise UsageError("an archive is encrypted to a passphrase or to recipients, not to both")
    if only_creates and identities and not recipients:
        raise UsageError("identities open an archive", "encrypt a new one with recipients=")
    keys = Keys(passphrase, identities)
    encrypt = encrypt or (passphrase is not None and not identities)
    return keys, requested(keys, encrypt, recipients, parity)
