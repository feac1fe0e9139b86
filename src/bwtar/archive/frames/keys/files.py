"""Reads passphrase and key files as people's editors save them. No error shows what they hold."""

import codecs
import os

from bwtar.archive.frames.keys.archive_key import KeySource
from bwtar.errors import UsageError
from bwtar.report import file_error, printable

_LARGEST = 1 << 20
_SECRET_SIGNS = ("AGE-SECRET-KEY-", "PRIVATE KEY-----")


def is_secret(text: str) -> bool:
    return any(sign in text.upper() for sign in _SECRET_SIGNS)


def read_bytes(path: KeySource, what: str) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise file_error(f"read the {what}", os.fsdecode(path), error) from error
    if len(data) > _LARGEST:
        raise UsageError(f"{printable(os.fsdecode(path))}: is too large to be the {what}")
    return data


def decode(data: bytes, origin: str) -> str:
    """With newlines for line ends, and without a byte-order mark."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig", "surrogateescape")
    except UnicodeError:
        raise UsageError(f"{origin}: is not text") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def key_lines(text: str) -> list[tuple[int, str]]:
    """Those that are neither blank nor comments, trimmed, with their numbers."""
    lines = enumerate((line.strip() for line in text.split("\n")), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def read_passphrase(path: KeySource) -> str:
    """The file's one line that is no comment. Spaces count, and "#x" alone is a passphrase."""
    origin = printable(os.fsdecode(path))
    text = decode(read_bytes(path, "passphrase file"), origin)
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) != 1 or lines[0].startswith("# "):
        lines = [line for line in lines if not line.lstrip().startswith("#")]
    if len(lines) != 1:
        problem = "more than one line" if lines else "no passphrase"
        hint = "it takes the passphrase on one line; lines that start with # are comments"
        raise UsageError(f"{origin}: holds {problem}", hint)
    if "\0" in lines[0] or any("\udc80" <= each <= "\udcff" for each in lines[0]):
        raise UsageError(f"{origin}: is not UTF-8 text", "save it as UTF-8")
    return lines[0]
