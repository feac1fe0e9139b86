"""Wraps an archive's key as an age file, and unwraps it (encryption.md, "The wrapped key")."""

import contextlib
import io
import os
import re
from collections.abc import Callable
from typing import Any

from bwtar.archive.frames.keys.archive_key import PASSPHRASE_VARIABLE, ArchiveKey, KeySource
from bwtar.archive.frames.keys.files import decode, is_secret, key_lines, read_bytes
from bwtar.errors import CorruptError, EncryptionError, LimitError, UnsupportedError, UsageError
from bwtar.format.encryption import EXTRA_HINT, KEY_SIZE, MAX_WRAPPED, MISSING_EXTRA
from bwtar.parallel import limits
from bwtar.report import printable

try:
    import cryptography  # noqa: F401
    import pyrage
except ImportError as _error:
    raise UnsupportedError(MISSING_EXTRA, EXTRA_HINT) from _error

Passphrase = Callable[[str, bool], str | None]  # takes a prompt, and whether to ask twice

_MOST_WORK = 22  # scrypt then takes 4 GiB; age has the same limit
_SCRYPT_BYTES = 1024  # for each unit of work
_LONGEST_BY_PASSPHRASE = 1024  # age allows no other stanza, so it has about 200 bytes
_MOST_PARSING = 1 << 28  # lines times bytes, since age parses its header anew after each line
_AGE_FILE = (b"age-encryption.org/v1\n", b"-----BEGIN AGE ENCRYPTED FILE-----")
_PUBLIC_KEY = re.compile(r"\s*(age1\w+\s*$|(ssh|ecdsa|sk)-\S+\s+AAAA)")
_PASSPHRASE_HINT = (
    f"give it with --passphrase-file or {PASSPHRASE_VARIABLE} (in Python, passphrase=)"
)
_RECIPIENT_HINT = "a recipient is an age1..., ssh-ed25519 or ssh-rsa public key"
_IDENTITY_HINT = "an identity is a file from age-keygen, or an SSH ed25519 or RSA private key"


def key_maker(sources: list[KeySource], passphrase: Passphrase) -> Callable[[], ArchiveKey]:
    """Recipients are checked now, and a passphrase is asked for only when a key is made."""
    recipients = [recipient for source in sources for recipient in _recipients(source)]

    def make() -> ArchiveKey:
        secret = os.urandom(KEY_SIZE)
        if recipients:
            wrapped = pyrage.encrypt(secret, recipients)
        elif text := passphrase("Passphrase for the new archive", True):
            wrapped = pyrage.passphrase.encrypt(secret, text)
        else:
            raise EncryptionError("encrypting needs a passphrase", _PASSPHRASE_HINT)
        if len(wrapped) > MAX_WRAPPED or _is_slow_to_parse(wrapped):
            raise LimitError("there are too many recipients")
        return ArchiveKey(secret, wrapped)

    return make


def _is_slow_to_parse(wrapped: bytes) -> bool:
    return wrapped.partition(b"\n---")[0].count(b"\n") * len(wrapped) > _MOST_PARSING


def _check_work(digits: bytes) -> None:
    """age would abort the process if it could not have the memory."""
    if len(digits) > 2 or int(digits) > _MOST_WORK:
        raise LimitError("the wrapped key asks for more work than the format allows")
    needed, room = _SCRYPT_BYTES << int(digits), limits.free_address_space()
    if needed > limits.available_memory() or (room is not None and needed > room):
        raise LimitError(
            f"deriving the key from the passphrase needs {needed >> 20:,} MiB of memory",
            "raise the limit on memory, or use a machine that has more",
        )


def unwrap(
    wrapped: bytes, name: str, sources: list[KeySource], passphrase: Passphrase
) -> ArchiveKey:
    if not wrapped.startswith(_AGE_FILE[0]):
        raise CorruptError("the wrapped key is damaged")
    work = re.match(rb"[^\n]*\n-> scrypt \S+ ([0-9]+)\n", wrapped)
    if work:
        _check_work(work[1])
        if len(wrapped) > _LONGEST_BY_PASSPHRASE:
            raise CorruptError("the wrapped key is damaged")
    if _is_slow_to_parse(wrapped):
        raise LimitError("the wrapped key has more recipients than the format allows")
    try:
        if work:
            if (text := passphrase(f"Passphrase for {name}", False)) is None:
                message = f"{name}: is encrypted, and needs its passphrase"
                raise EncryptionError(message, _PASSPHRASE_HINT)
            secret = pyrage.passphrase.decrypt(wrapped, text)
        elif sources:
            identities = [each for source in sources for each in _identities(source, passphrase)]
            out = io.BytesIO()  # `pyrage.decrypt` would parse anew after each byte
            pyrage.decrypt_io(io.BytesIO(wrapped), out, identities)
            secret = out.getvalue()
        else:
            message = f"{name}: is encrypted to a public key, and needs the private one"
            raise EncryptionError(message, "give it with --identity (in Python, identities=)")
    except (pyrage.DecryptError, OSError) as error:
        raise _refusal(error, name, bool(work)) from None
    if len(secret) != KEY_SIZE:
        raise CorruptError("the wrapped key is damaged")
    return ArchiveKey(secret, wrapped)


def _refusal(error: Exception, name: str, by_passphrase: bool) -> Exception:
    reason = str(error).lower()
    if hasattr(error, "hint"):  # one of bwtar's own, about a file
        return error
    if "work" in reason:
        hint = "try again when the machine is idle, or on a faster one"
        return LimitError("deriving the key from the passphrase would take too long here", hint)
    if by_passphrase and "decryption failed" in reason:
        return EncryptionError(f"{name}: wrong passphrase")
    if "no matching keys" in reason or "decryption failed" in reason:
        return EncryptionError(f"{name}: wrong key: it is encrypted to none of these identities")
    return CorruptError("the wrapped key is damaged")


def _recipients(source: KeySource) -> list[Any]:
    text, origin = os.fsdecode(source), "the recipient"
    is_text = not isinstance(source, os.PathLike) and not os.path.lexists(source)
    if not (is_text and (is_secret(text) or _PUBLIC_KEY.match(text))):
        origin = printable(text)
        text = decode(read_bytes(source, "recipients"), origin)
    if is_secret(text):
        hint = "'age-keygen -y FILE' or 'ssh-keygen -y -f FILE' prints the public key"
        raise UsageError(f"{origin}: is a private key, where a public one is wanted", hint)
    found = []
    for number, line in key_lines(text):
        kind = pyrage.x25519 if line.startswith("age1") else pyrage.ssh
        try:
            found.append(kind.Recipient.from_str(" ".join(line.split()[:2])))
        except pyrage.RecipientError:
            message = f"{origin}: line {number} is no public key that bwtar can use"
            raise UsageError(message, _RECIPIENT_HINT) from None
    if not found:
        raise UsageError(f"{origin}: holds no public key", _RECIPIENT_HINT)
    return found


def _identities(source: KeySource, passphrase: Passphrase) -> list[Any]:
    if not isinstance(source, os.PathLike) and is_secret(os.fsdecode(source)):
        origin, data = "the identity", os.fsencode(source)
    else:
        origin, data = printable(os.fsdecode(source)), read_bytes(source, "identity")
    if data.startswith(_AGE_FILE):
        try:
            data = pyrage.passphrase.decrypt(data, _passphrase_of(origin, passphrase))
        except pyrage.DecryptError:
            raise EncryptionError(f"{origin}: wrong passphrase") from None
    lines = key_lines(decode(data, origin))
    if any(line.startswith("-----BEGIN") for _, line in lines):
        pem = "".join(f"{line}\n" for _, line in lines).encode(errors="replace")
        return [_ssh_identity(pem, origin, passphrase)]
    found = []
    for number, line in lines:
        try:
            found.append(pyrage.x25519.Identity.from_str(line))
        except (pyrage.IdentityError, UnicodeError):
            raise UsageError(f"{origin}: line {number} is no private key", _IDENTITY_HINT) from None
    if not found:
        raise UsageError(f"{origin}: holds no private key", _IDENTITY_HINT)
    return found


def _passphrase_of(origin: str, passphrase: Passphrase) -> str:
    if (text := passphrase(f"Passphrase for {origin}", False)) is None:
        raise EncryptionError(f"{origin}: is encrypted, and needs its passphrase", _PASSPHRASE_HINT)
    return text


def _ssh_identity(pem: bytes, origin: str, passphrase: Passphrase) -> Any:
    """pyrage takes only keys in the clear, so others go through `cryptography` first."""
    with contextlib.suppress(pyrage.IdentityError):
        return pyrage.ssh.Identity.from_buffer(pem)
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives import serialization as forms

    load: Any = forms.load_ssh_private_key if b"OPENSSH" in pem else forms.load_pem_private_key
    try:
        try:
            key = load(pem, None)
        except TypeError:
            password = _passphrase_of(origin, passphrase).encode()
            try:
                key = load(pem, password)
            except ValueError:
                raise EncryptionError(f"{origin}: wrong passphrase") from None
        form = forms.Encoding.PEM, forms.PrivateFormat.OpenSSH, forms.NoEncryption()
        return pyrage.ssh.Identity.from_buffer(key.private_bytes(*form))
    except (ValueError, UnsupportedAlgorithm, pyrage.IdentityError):
        raise UsageError(f"{origin}: is no key that bwtar can use", _IDENTITY_HINT) from None
