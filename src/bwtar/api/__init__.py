"""The Python interface, which the top-level package exports."""

from bwtar.api.archive import Archive
from bwtar.api.functions import compress, decompress, register
from bwtar.api.member import Member
from bwtar.api.opening import open
from bwtar.api.repairing import repair

__all__ = ["Archive", "Member", "compress", "decompress", "open", "register", "repair"]
