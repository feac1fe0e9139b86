"""What the user asked of a block's coding."""

from typing import NamedTuple

from bwtar.codecs.levels import LevelName
from bwtar.codecs.registry import Codec


class Settings(NamedTuple):
    codec: Codec | None = None  # None leaves it to the level
    filters: tuple[int, ...] | None = None  # ids in order; None leaves them to the level
    level: LevelName = "default"
    rivals: tuple[Codec, ...] = ()  # each takes the place of `codec` in blocks where it is smaller

    @property
    def codecs(self) -> tuple[Codec, ...]:
        return (self.codec, *self.rivals) if self.codec else ()
