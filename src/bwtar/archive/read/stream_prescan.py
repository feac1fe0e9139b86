"""What a first pass over a stream tells of its names: which exist, and which are replaced later."""

from collections.abc import Iterable, Iterator

from bwtar.archive.read.contents import Content
from bwtar.archive.read.selection import lineage
from bwtar.format.entry import FOLDER


class History:
    def __init__(self, contents: Iterable[Content]) -> None:
        self._versions: dict[bytes, int] = {}
        self._folders: set[bytes] = set()
        self._former_folders: set[bytes] = set()  # replaced by something else, with all inside
        for content in contents:
            for path, kind, *_ in content.entries:
                self._versions[path] = self._versions.get(path, 0) + 1
                if kind == FOLDER:
                    self._former_folders.discard(path)
                elif path in self._folders:
                    self._former_folders.add(path)
                for folder in lineage(path if kind == FOLDER else path.rpartition(b"/")[0]):
                    if folder in self._folders:
                        break
                    self._folders.add(folder)

    def exists(self, path: bytes) -> bool:
        return path in self._versions or path in self._folders

    def mark(self, contents: Iterable[Content]) -> Iterator[Content]:
        """The second pass, with replaced names marked, and less what was inside former folders."""
        for content in contents:
            paths = [entry.path for entry in content.entries]
            for path in paths:
                self._versions[path] = self._versions.get(path, 1) - 1
            content.replaced = {path for path in paths if self._versions[path]}
            if not self._former_folders or not all(map(self._is_in_former_folder, paths)):
                yield content

    def _is_in_former_folder(self, path: bytes) -> bool:
        return not self._former_folders.isdisjoint(lineage(path.rpartition(b"/")[0]))
