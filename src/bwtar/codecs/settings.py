"""What the user asked of a block's coding."""

from typing import Literal, NamedTuple

from bwtar.codecs.registry import Codec

Level = Literal["fast", "default", "best"]


class Settings(NamedTuple):
    codec: Codec | None = None  # None chooses by measuring
    filters: tuple[int, ...] | None = None  # ids in order; None chooses by measuring
    level: Level = "default"
