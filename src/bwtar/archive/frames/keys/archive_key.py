"""An archive's key, and where the keys that open it come from."""

import os

PASSPHRASE_VARIABLE = "BWTAR_PASSPHRASE"

KeySource = str | bytes | os.PathLike[str] | os.PathLike[bytes]  # a key as text, or a file of keys


class ArchiveKey:
    """The secret from which frames' keys are derived, and the age file that holds it."""

    def __init__(self, secret: bytes, wrapped: bytes) -> None:
        self.secret = secret
        self.wrapped = wrapped
