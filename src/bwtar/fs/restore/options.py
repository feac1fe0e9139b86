"""How members are put on disk, and where."""

from typing import Literal

from bwtar.records import Record


class TargetOptions(Record):
    strip_components: int = 0
    existing: Literal["replace", "keep", "skip"] = "replace"  # "keep" counts as a failure
    same_owner: bool | None = None  # None: only for root
    numeric_owner: bool = False
    same_permissions: bool = True  # otherwise the umask applies, and what folders pass down
    keep_directory_symlink: bool = False
    overwrite: bool = False  # write into existing files, and not beside them


def parts_of(path: bytes) -> list[bytes]:
    return [part for part in path.split(b"/") if part and part != b"."]


def place_of(path: bytes, strip: int) -> bytes:
    """Where a member goes, relative to the target. Empty if that is not inside it."""
    parts = parts_of(path)
    return b"" if b".." in parts else b"/".join(parts[strip:])
