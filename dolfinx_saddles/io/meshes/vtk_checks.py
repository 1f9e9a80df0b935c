"""Checks of the counts in VTK files; on wrong ones VTK's readers crash or read only a part."""

import re

import numpy as np

from .blocks import Unreadable, damaged

_CELL_LIST = re.compile(
    rb"(?im)^[ \t]*(CELLS|VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS)[ \t]+(\d+)[ \t]+(\d+)[ \t\r]*\n"
)
_ASCII_TYPES = re.compile(rb'<DataArray(?=[^>]*Name="types")[^>]*format="ascii"[^>]*>([^<]*)')


def check_xml(data: bytes, name: str) -> None:
    """Refuse what is not a whole unstructured grid."""
    kind = re.search(rb"<VTKFile[^>]*\stype\s*=\s*.(\w+).[\s>]", data)
    if kind and kind[1] != b"UnstructuredGrid":
        raise Unreadable(
            f"{name} holds VTK's {kind[1].decode()}. In ParaView, apply Append Datasets and save "
            "the result as .vtu."
        )
    if not kind or data.rfind(b"</VTKFile") < 0:
        raise damaged(f"{name} does not open and close <VTKFile>")
    if re.search(rb'NumberOf\w+="-', data):
        raise damaged(f"{name} has a negative count")
    stated = [int(count) for count in re.findall(rb'NumberOfCells="\s*(\d+)', data)]
    listed = [len(types.split()) for types in _ASCII_TYPES.findall(data)]
    if len(listed) == len(stated) and listed != stated:
        raise damaged(f"{name} lists {sum(listed)} cells, but says {sum(stated)}")


def check_legacy(data: bytes) -> None:
    """Refuse counts that do not fit what follows them."""
    if not re.match(rb"# vtk DataFile Version \d", data):
        raise damaged("its first line is not '# vtk DataFile Version' and a number")
    if re.search(rb"(?m)^(?:POINTS|CELLS \d+|[A-Za-z]\w* \d+) -\d+\s+[A-Za-z]", data):
        raise damaged("it has a negative count")
    binary = re.match(rb"(?i).*\n.*\n\s*BINARY", data)
    for head in _CELL_LIST.finditer(data):
        count, size, start = int(head[2]), int(head[3]), head.end()
        if data[start : start + 64].lstrip().upper().startswith(b"OFFSETS"):
            continue
        if binary:
            numbers = np.frombuffer(data, ">i4", min(size, (len(data) - start) // 4), start)
        else:
            end = re.compile(rb"[^\d\s]|\Z").search(data, start)
            numbers = np.fromstring(data[start : end and end.start()], int, sep=" ")
        at = 0
        # Before version 5, each cell is its number of nodes and then those.
        while count and at < len(numbers) and numbers[at] >= 0:
            at, count = at + int(numbers[at]) + 1, count - 1
        if size and (count or not at == size == len(numbers)):
            raise damaged(f"the list of {head[1].decode()} does not add up to its counts")
