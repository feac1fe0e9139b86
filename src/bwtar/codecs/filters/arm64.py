"""Absolute targets for ARM64's BL and ADRP instructions (spec/filters/arm64.md)."""

from bwtar.codecs.filters.branches import Machine
from bwtar.native.cache import Kernel

MACHINE = Machine(
    Kernel("filters.branches.survey_arm64"),
    Kernel("filters.branches.convert_arm64"),
    (0, 1, 2, 4, 8),
)

encode = MACHINE.encode
decode = MACHINE.decode
