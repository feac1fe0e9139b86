"""The Python interface, which the top-level package exports."""

from bwtar.api.archive import Archive
from bwtar.api.functions import compress, decompress, register
from bwtar.api.history import log, prune, remove, snapshot
from bwtar.api.member import Member
from bwtar.api.opening import open
from bwtar.api.repairing import repair
from bwtar.operations.history.log import State

__all__ = [
    "Archive",
    "Member",
    "State",
    "compress",
    "decompress",
    "log",
    "open",
    "prune",
    "register",
    "remove",
    "repair",
    "snapshot",
]
