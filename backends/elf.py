"""Loads object code on x86-64 Linux. Importing LLVM just for that would take 35 ms and 50 MB."""

import ctypes
import mmap
import struct
from typing import NamedTuple

_X86_64_OBJECT = (b"\x7fELF\x02\x01", 1, 62)
_CONTENTS, _SYMBOLS, _RELOCATIONS = 1, 2, 4  # kinds of section
_WRITABLE, _LOADED = 1, 2  # their flags
_WHOLE_ADDRESS = 1  # the only kind of relocation in LLVM's large code model


class _Section(NamedTuple):
    kind: int
    flags: int
    start: int
    size: int
    link: int  # the section with its names or symbols
    target: int  # the section that it relocates
    alignment: int


def load(code: bytes, outside: dict[str, int]) -> dict[str, int] | None:
    """The addresses of its symbols, which stay in memory for good. None if the code needs a real linker.

    What it calls is looked up in `outside`, and then in the process.
    """
    if struct.unpack_from("<6s10xHH", code) != _X86_64_OBJECT or not hasattr(mmap, "MAP_ANONYMOUS"):
        return None
    table, count = struct.unpack_from("<40xQ12xH", code)
    sections = [_Section(*row) for row in struct.iter_unpack("<4xIQ8xQQIIQ8x", code[table:][: 64 * count])]
    image, places = bytearray(), {}
    for number, section in enumerate(sections):
        if section.flags & _WRITABLE:
            return None
        if section.kind == _CONTENTS and section.flags & _LOADED:
            image += bytes(-len(image) % max(section.alignment, 1))
            places[number] = len(image)
            image += code[section.start : section.start + section.size]

    def rows(section: _Section, layout: str) -> list[tuple[int, ...]]:
        return list(struct.iter_unpack(layout, code[section.start : section.start + section.size]))

    process, memory = ctypes.CDLL(None), mmap.mmap(-1, len(image), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    listed = next(section for section in sections if section.kind == _SYMBOLS)
    symbols: list[tuple[str, int]] = []
    for at, home, offset in rows(listed, "<I2xHQ8x"):
        at += sections[listed.link].start
        name = code[at : code.index(0, at)].decode()
        address = base + places[home] + offset if home in places else outside.get(name, 0)
        if name and not home and not address and hasattr(process, name):
            address = ctypes.cast(process[name], ctypes.c_void_p).value or 0
        symbols.append((name, address))
    for section in sections:
        if section.kind == _RELOCATIONS and section.target in places:
            for offset, kind, symbol, addend in rows(section, "<QIIq"):
                if kind != _WHOLE_ADDRESS or not symbols[symbol][1]:
                    return None
                struct.pack_into("<Q", image, places[section.target] + offset, symbols[symbol][1] + addend)
    memory[:] = image
    if process.mprotect(ctypes.c_void_p(base), ctypes.c_size_t(len(image)), mmap.PROT_READ | mmap.PROT_EXEC):
        return None
    _MEMORY.append(memory)
    return dict(symbols)


_MEMORY: list[mmap.mmap] = []
