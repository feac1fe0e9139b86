"""Moved: import `Chunk` from `bwtar.fs.streams`."""

from bwtar.fs.streams import Chunk

__all__ = ["Chunk"]
