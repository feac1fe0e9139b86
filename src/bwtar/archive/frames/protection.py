"""What guards a new archive, and what opens a guarded one."""

import os
import re
from collections.abc import Callable, Iterable

from bwtar.archive.frames.keys.archive_key import PASSPHRASE_VARIABLE, ArchiveKey, KeySource
from bwtar.errors import EncryptionError, UsageError
from bwtar.records import Record
from bwtar.report import Report, printable

Ask = Callable[[str], str | None]  # shows a prompt; None if there is nobody to answer


class Protection(Record):
    """What a new archive is to have. An addition keeps what its archive has."""

    parity: int = 0  # percent
    key: Callable[[], ArchiveKey] | None = None  # called only if needed: it may prompt, and is slow
    has_recipients: bool = False

    @property
    def is_encrypted(self) -> bool:
        return self.key is not None

    def over(self, source: "Protection", decrypt: bool = False) -> "Protection":
        """For a copy of an archive: what is asked for, and otherwise what the source has."""
        if decrypt and self.key:
            raise UsageError("--decrypt cannot go with --encrypt or --recipient")
        key = self.key or (None if decrypt else source.key)
        return self._replace(parity=self.parity or source.parity, key=key)


def parse_percent(parity: int | str | None) -> int:
    """0 for none."""
    if parity is None:
        return 0
    match = re.fullmatch(r"\s*([0-9]{1,3})(\.0*)?\s*%?\s*", str(parity))
    if not match or not 1 <= int(match[1]) <= 100:
        raise UsageError(f"parity must be a whole percentage from 1% to 100%, not '{parity}'")
    return int(match[1])


def several(sources: Iterable[KeySource] | KeySource | None) -> list[KeySource]:
    return [sources] if isinstance(sources, str | bytes | os.PathLike) else list(sources or ())


class Keys:
    """The secrets that a reader may try: those given, then BWTAR_PASSPHRASE, then what `ask` gets.

    Giving one says that the archive should be encrypted, unless it is `optional`.
    """

    def __init__(
        self,
        passphrase: str | bytes | None = None,
        identities: Iterable[KeySource] | KeySource | None = (),
        ask: Ask | None = None,
        optional: bool = False,
    ) -> None:
        self._passphrase = passphrase
        self._identities = several(identities)
        self._ask = ask or (lambda prompt: None)
        self._insists = not optional and (passphrase is not None or bool(self._identities))
        self._known: dict[bytes, ArchiveKey] = {}

    def passphrase(self, prompt: str, confirm: bool = False) -> str | None:
        given = self._passphrase
        if given is None:
            given = os.environ.get(PASSPHRASE_VARIABLE) or None
        if given is None:
            given = self._ask(f"{prompt}: ")
            if given and confirm and self._ask("The same again: ") != given:
                raise UsageError("the two passphrases differ")
        if given is None:
            return None
        try:
            text = given.decode() if isinstance(given, bytes) else given.encode().decode()
        except UnicodeError:
            raise UsageError("the passphrase is not valid UTF-8") from None
        if not text:
            raise UsageError("the passphrase is empty")
        return text

    def remember(self, key: ArchiveKey) -> None:
        self._known[key.wrapped] = key

    def unlock(self, wrapped: bytes, name: str) -> ArchiveKey:
        if wrapped not in self._known:
            from bwtar.archive.frames.keys.wrapping import unwrap

            self.remember(unwrap(wrapped, printable(name), self._identities, self.passphrase))
        return self._known[wrapped]

    def refuse_plain(self, name: str, report: Report) -> None:
        """For an archive that is not encrypted: anyone could have put it in the place of one."""
        if self._insists:
            raise EncryptionError(
                f"{printable(name)}: a key was given, but it is not encrypted",
                "if it should be, it has been replaced; if not, leave the key out\n"
                "a new archive is encrypted only with --encrypt or --recipient",
            )
        if os.environ.get(PASSPHRASE_VARIABLE) and report.is_new(f"plain {name}"):
            report.note(f"{printable(name)}: is not encrypted, though {PASSPHRASE_VARIABLE} is set")


def requested(
    keys: Keys,
    encrypt: bool = False,
    recipients: Iterable[KeySource] | KeySource | None = (),
    parity: int | str | None = None,
) -> Protection:
    """Encryption is to the `recipients` if there are any, and otherwise to the keys' passphrase."""
    percent, recipients = parse_percent(parity), several(recipients)
    if not (encrypt or recipients):
        return Protection(percent)
    from bwtar.archive.frames.keys.wrapping import key_maker

    return Protection(percent, key_maker(recipients, keys.passphrase), bool(recipients))
