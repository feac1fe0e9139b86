"""Absolute targets for x86 calls, jumps and RIP-relative operands (spec/filters/x86.md)."""

from bwtar.codecs.filters.branches import Machine
from bwtar.native.cache import Kernel

MACHINE = Machine(
    Kernel("filters.branches.survey_x86"), Kernel("filters.branches.convert_x86"), (0, 1, 3, 5, 7)
)

encode = MACHINE.encode
decode = MACHINE.decode
