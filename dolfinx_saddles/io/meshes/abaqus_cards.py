"""The syntax of Abaqus input: keyword lines with their data, included files, and element types."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .blocks import Unreadable
from .files import existing, load

# Families of element types, whose name continues with the number of nodes.
_SOLID = r"(?:[ADEF]?C|DCC|EMC|Q|COH)3D|SC|CSS"
_PLANE = r"CPS|CPEG?|CG?AX|(?:[AD]C|DCC|EMC|COH)(?:2D|AX)|WARP2D"
_SHELL = r"STRI|D?S|(?:M|R|SFM)3D"
_LINE = r"(?:T|RB)[23]D|R2D|RAX|DSAX|(?:[AD]C|DCC)1D"
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= {6: "prism", 15: "prism", 5: "pyramid"}
_SURFACES = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
_LINES = dict.fromkeys((2, 3), "interval")
# Elements that attach something to nodes, and fill no part of the domain.
_ATTACHMENTS = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|GAP|JOINT"


@dataclass
class Card:
    """A keyword line with its data lines; names are in capitals and without blanks."""

    keyword: str
    parameters: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[list[str]]:
        """The fields of each line."""
        return (_fields(line.rstrip(", \t")) for line in self.lines)

    def required(self, name: str) -> str:
        """The value of a parameter that Abaqus demands."""
        if not self.parameters.get(name):
            raise Unreadable(f"a line *{self.keyword} lacks {name}=. Add it.")
        return self.parameters[name]


@dataclass(frozen=True)
class ElementType:
    """A shape and its number of nodes. Beams may list one more, which orients them."""

    shape: str
    count: int
    shell: bool = False
    beam: bool = False


def element_type(name: str) -> ElementType | None:
    """Parse the name of an element type; `None` for a spring, a mass or the like."""
    name = name.upper().replace("STRI65", "STRI6")
    if re.match(_ATTACHMENTS, name):
        return None
    if beam := re.fullmatch(r"(?:(?:B|PIPE)[23]|[SM]AX)([123])[A-Z]*", name):
        return ElementType("interval", 3 if beam[1] == "2" else 2, shell=True, beam=True)
    families = (_SOLID, _SOLIDS), (_PLANE, _SURFACES), (_SHELL, _SURFACES), (_LINE, _LINES)
    for family, shapes in families:
        match = re.fullmatch(rf"(?:{family})(\d+)(?:[A-Z]+\d?)?", name)
        if match and int(match[1]) in shapes:
            return ElementType(shapes[int(match[1])], int(match[1]), family in (_SHELL, _LINE))
    raise Unreadable(
        f"it has elements of type {name}, which is not supported. Use a standard type of the same "
        "shape, such as CPS3, CPS4, C3D4 or C3D8."
    )


def read_cards(path: Path) -> list[Card]:
    """The cards of a file and of all that it includes. Bytes that are not UTF-8 stay escaped."""
    cards: list[Card] = []
    _add_cards(cards, [path])
    return cards


def _add_cards(cards: list[Card], chain: list[Path]) -> None:
    text = load(chain[-1]).decode(errors="surrogateescape")
    lines = [line for raw in text.split("\n") if (line := raw.strip()) and line[:2] != "**"]
    lines.reverse()
    while lines:
        line = lines.pop()
        if not line.startswith("*"):
            if cards:
                cards[-1].lines.append(line)
            continue
        while line.endswith(",") and lines and _continues(lines[-1]):
            line += lines.pop()
        keyword, *rest = _fields(line[1:])
        pairs = (entry.partition("=") for entry in rest)
        card = Card(_word(keyword), {_word(key): value.strip() for key, _, value in pairs})
        if card.keyword != "INCLUDE":
            cards.append(card)
        has_data = card.keyword in ("NODE", "ELEMENT", "ELSET", "NSET")
        if card.keyword == "INCLUDE" or (has_data and "INPUT" in card.parameters):
            _add_cards(cards, [*chain, _included(card.required("INPUT"), chain)])


def _continues(line: str) -> bool:
    """Whether a line holds further parameters; some programs end every keyword line in a comma."""
    flags = ("GENERATE", "INTERNAL", "UNSORTED")
    return line[0] != "*" and ("=" in line or _word(line.partition(",")[0]) in flags)


def _included(name: str, chain: list[Path]) -> Path:
    name = name.replace("\\", "/")
    candidates = [chain[-1].parent / name, chain[0].parent / name, Path(name)]
    path = existing(next(filter(Path.is_file, candidates), candidates[0]), "included file")
    if any(path.samefile(outer) for outer in chain):
        raise Unreadable(f"{path.name} includes itself. Remove that *INCLUDE.")
    return path


def _fields(line: str) -> list[str]:
    if '"' not in line:
        return [entry.strip() for entry in line.split(",")]
    outside_quotes = r',(?=(?:[^"]*"[^"]*")*[^"]*$)'
    return [entry.replace('"', "").strip() for entry in re.split(outside_quotes, line)]


def _word(text: str) -> str:
    return "".join(text.split()).upper()
