"""Maps a kernel's object file into memory.

Importing LLVM would double the start-up time, so x86-64 ELF objects are linked here. Kernels are
position-independent and import next to nothing, which leaves only relative addresses to fill in.
Anything else goes to LLVM's loader.
"""

import ctypes
import mmap
import struct
from typing import NamedTuple

ENTRY = "entry"
IMPORTS = ("memcpy", "memmove", "memset", "memcmp", "syscall", "__errno_location")

_ELF_64_LITTLE = b"\x7fELF\x02\x01"
_X86_64 = 62
_SYMBOLS, _RELOCATIONS, _PROGRAM = 2, 4, 1  # section types
_ALLOCATED, _WRITABLE = 2, 1  # section flags
_RELATIVE_32 = (2, 4)  # R_X86_64_PC32 and R_X86_64_PLT32
_JUMP_TO_NEXT_WORD = b"\xff\x25\0\0\0\0"


class _Section(NamedTuple):
    name: int
    type: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    info: int
    alignment: int
    entry_size: int


def load(object_file: bytes) -> tuple[int, object]:
    """The entry point's address, and the object that keeps its code in memory."""
    try:
        return _map(*_link(object_file))
    except (NotImplementedError, OSError):
        from bwtar.native import jit

        return jit.load(object_file, ENTRY)


def _link(elf: bytes) -> tuple[bytearray, int]:
    if not elf.startswith(_ELF_64_LITTLE) or struct.unpack_from("<H", elf, 18)[0] != _X86_64:
        raise NotImplementedError
    table, stride, count = struct.unpack_from("<Q10xHH", elf, 40)
    sections = [
        _Section(*struct.unpack_from("<IIQQQQIIQQ", elf, table + number * stride))
        for number in range(count)
    ]

    def body(section: _Section) -> bytes:
        return elf[section.offset : section.offset + section.size]

    image = bytearray()
    places = {}
    for number, section in enumerate(sections):
        if section.type == _PROGRAM and section.flags & (_ALLOCATED | _WRITABLE) == _ALLOCATED:
            image += bytes(-len(image) % max(section.alignment, 1))
            places[number] = len(image)
            image += body(section)

    symbols = next(section for section in sections if section.type == _SYMBOLS)
    names = body(sections[symbols.link])
    targets: list[int | None] = []
    entry = 0
    for name_at, home, value in struct.iter_unpack("<I2xHQ8x", body(symbols)):
        name = names[name_at : names.index(0, name_at)].decode()
        if home == 0 and name in IMPORTS:
            targets.append(len(image))
            function = ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p)
            image += _JUMP_TO_NEXT_WORD + struct.pack("<Q", function.value)
        else:
            targets.append(places[home] + value if home in places else None)
        if name == ENTRY:
            entry = places[home] + value

    for section in sections:
        if section.type == _RELOCATIONS and section.info in places:
            for offset, kind, symbol, addend in struct.iter_unpack("<QIIq", body(section)):
                target, place = targets[symbol], places[section.info] + offset
                if kind not in _RELATIVE_32 or target is None:
                    raise NotImplementedError
                struct.pack_into("<i", image, place, target + addend - place)
    return image, entry


def _map(image: bytearray, entry: int) -> tuple[int, object]:
    memory = mmap.mmap(-1, len(image), flags=mmap.MAP_PRIVATE)
    memory.write(image)
    start = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    protection = mmap.PROT_READ | mmap.PROT_EXEC
    if ctypes.CDLL(None).mprotect(ctypes.c_void_p(start), ctypes.c_size_t(len(image)), protection):
        raise OSError("cannot make memory executable")
    return start + entry, memory
