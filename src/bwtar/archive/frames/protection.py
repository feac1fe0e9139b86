"""What guards a new archive, and what opens a guarded one."""

from typing import NamedTuple


class Protection(NamedTuple):
    """What a new archive is to have. An addition keeps what its archive has."""


class Keys:
    """The secrets that a reader may try."""
