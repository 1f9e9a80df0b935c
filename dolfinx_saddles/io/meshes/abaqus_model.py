"""The meaning of Abaqus input: the nodes, elements, sets and surfaces of each placed instance."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from ...support.errors import warn
from ...support.parallel import Array
from .abaqus_cards import Card, ElementType, element_type
from .blocks import Unreadable, damaged

# Keywords that make or move nodes and elements by rules which only Abaqus applies.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_REMEDY = "Import it into Abaqus/CAE and write it again, which lists all nodes and elements."

# Cosines typed with two digits make a normal of unit length to within this; decimal commas do not.
_UNIT_LENGTH = 0.02

NODE = "NODE"  # In place of a side, marks a member of a surface that is a node.
_ATTACHED = -1  # In place of its position, marks an element that is no part of the mesh.


@dataclass
class AbaqusGroup:
    """A set or a surface: positions of elements or nodes by side, with "" for whole elements."""

    name: str
    kind: str
    members: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    internal: bool = False
    in_surface: bool = False
    own_card: bool = False


@dataclass
class Scope:
    """The numbers and names of one instance, or of what lies outside all instances."""

    name: str
    numbers: dict[str, dict[int, int]] = field(default_factory=lambda: {"NSET": {}, "ELSET": {}})
    groups: dict[tuple[str, str], AbaqusGroup] = field(default_factory=dict)

    def group(self, kind: str, name: str) -> AbaqusGroup:
        """The set or surface of this name, which is made if it is new."""
        return self.groups.setdefault((kind, name.upper()), AbaqusGroup(name, kind))


class AbaqusModel:
    """All of a file's nodes and elements in one list each, and the scopes that name them."""

    def __init__(self, cards: list[Card]) -> None:
        self.points: list[list[float]] = []
        self.elements: list[tuple[ElementType, list[int]]] = []
        self.instances: dict[str, Scope] = {}
        self.outside = Scope("")
        parts, instances, rest = _split_cards(cards)
        for opening, *own in instances:
            name, part = opening.required("NAME"), opening.parameters.get("PART", "")
            if part.upper() not in parts:
                raise Unreadable(f"the part of instance {name} is not in the file. {_REMEDY}")
            if name.upper() in self.instances:
                raise Unreadable(f"two instances are called {name}. Rename one.")
            start, scope = len(self.points), self.instances.setdefault(name.upper(), Scope(name))
            self._fill(scope, parts[part.upper()] + own)
            points = np.reshape(self.points[start:], (-1, 3))
            self.points[start:] = _transformed(points, opening).tolist()
        self._fill(self.outside, rest)

    def _fill(self, scope: Scope, cards: list[Card]) -> None:
        for card in cards:
            system = card.parameters.get("SYSTEM", "R") if card.keyword == "NODE" else "R"
            if (card.keyword in _GENERATORS and card.lines) or system.upper() != "R":
                rule = card.keyword if system.upper() == "R" else f"NODE, SYSTEM={system}"
                raise Unreadable(f"it uses *{rule}, which is not supported. {_REMEDY}")
        steps = {
            ("NODE",): self._add_nodes,
            ("ELEMENT",): self._add_elements,
            ("NSET", "ELSET"): self._add_set,
            ("SURFACE",): self._add_surface,
        }
        # A card may refer to what stands further down.
        for keywords, add in steps.items():
            for card in cards:
                if card.keyword in keywords:
                    add(scope, card)

    def _add_nodes(self, scope: Scope, card: Card) -> None:
        numbers, added = scope.numbers["NSET"], []
        for label, *rest in card.rows():
            values = [_real(text) for text in rest]
            # After the coordinates may follow the three cosines of a normal.
            normal = len(values) == 6 and abs(math.hypot(*values[3:]) - 1) < _UNIT_LENGTH
            if not (1 <= len(values) <= 3 or normal):
                raise Unreadable(
                    f"the node {', '.join([label, *rest])!r} is not a number and its coordinates. "
                    "Separate them by commas, and write decimals with a point."
                )
            point = [*values, 0.0, 0.0][:3]
            position = numbers.setdefault(_integer(label), len(self.points))
            if position == len(self.points):
                self.points.append(point)
            elif self.points[position] != point:
                raise damaged(f"two nodes have the number {label}")
            added.append(position)
        if name := card.parameters.get("NSET"):
            scope.group("NSET", name).members[""] += added

    def _add_elements(self, scope: Scope, card: Card) -> None:
        name = card.required("TYPE")
        kind, numbers, added = element_type(name), scope.numbers["ELSET"], []
        if kind is None:
            warn(f"its {name} elements are no cells, and were left out.")
            numbers |= {int(row[0]): _ATTACHED for row in card.rows() if row[0].isdigit()}
        else:
            for label, *nodes in _records(card, kind):
                if numbers.setdefault(_integer(label), len(self.elements)) != len(self.elements):
                    raise damaged(f"two elements have the number {label}")
                added.append(len(self.elements))
                self.elements.append((kind, [self._find(scope, "NSET", n)[0] for n in nodes]))
        if name := card.parameters.get("ELSET", ""):
            scope.group("ELSET", name).members[""] += added

    def _add_set(self, scope: Scope, card: Card) -> None:
        kind, source, members, absent = card.keyword, scope, [], []
        if instance := card.parameters.get("INSTANCE"):
            if instance.upper() not in self.instances:
                raise damaged(f"a set is in the instance {instance}, which is not listed")
            source = self.instances[instance.upper()]
        for row in card.rows():
            if "GENERATE" in card.parameters:
                members += _generated(row, source.numbers[kind])
                continue
            for entry in filter(None, row):
                if entry.isdigit() and int(entry) not in source.numbers[kind]:
                    absent.append(entry)
                else:
                    members += self._find(source, kind, entry)
        if absent:  # Abaqus too only warns.
            warn(
                f"the set {card.required(kind)} has {len(absent)} members that are not listed, "
                f"such as {absent[0]}."
            )
        if kind == "NSET" and "ELSET" in card.parameters:
            for element in _in_mesh(self._find(source, "ELSET", card.parameters["ELSET"])):
                members += self.elements[element][1]
        group = scope.group(kind, card.required(kind))
        group.members[""] += _in_mesh(members)
        group.internal, group.own_card = "INTERNAL" in card.parameters, True

    def _add_surface(self, scope: Scope, card: Card) -> None:
        name, kind = card.required("NAME"), card.parameters.get("TYPE", "ELEMENT").upper()
        combine = card.parameters.get("COMBINE", "").upper()
        supported = kind in ("ELEMENT", NODE) and combine in ("", "UNION")
        if not supported or "CROP" in card.parameters:
            warn(f"the surface {name} was left out. List its faces or its nodes.")
            return
        members = scope.group("SURFACE", name).members
        for row in card.rows():
            if combine:
                for entry in row:
                    for side, found in self._named(scope, "SURFACE", entry).members.items():
                        members[side] += found
                continue
            sets = "NSET" if kind == NODE else "ELSET"
            side = NODE if kind == NODE else [*row, ""][1].upper() or "FREE"
            members[side] += _in_mesh(self._find(scope, sets, row[0]))
            if not row[0].rpartition(".")[2].isdigit():
                self._named(scope, sets, row[0]).in_surface = True

    def _find(self, scope: Scope, kind: str, entry: str) -> list[int]:
        """The positions of a numbered entity or a set's members, also as `instance.entry`."""
        if not entry.isdigit():
            instance, _, number = entry.rpartition(".")
            if not (number.isdigit() and instance.upper() in self.instances):
                return self._named(scope, kind, entry).members[""]
            scope, entry = self.instances[instance.upper()], number
        if (position := scope.numbers[kind].get(int(entry))) is None:
            raise damaged(f"{'node' if kind == 'NSET' else 'element'} {entry} is not listed")
        return [position]

    def _named(self, scope: Scope, kind: str, name: str) -> AbaqusGroup:
        instance, _, inner = name.upper().partition(".")
        group = scope.groups.get((kind, name.upper()))
        if group is None and instance in self.instances:
            group = self.instances[instance].groups.get((kind, inner))
        if group is None:
            raise Unreadable(f"it refers to {name!r}, which no earlier *{kind} defines. Define it.")
        return group


def _split_cards(cards: list[Card]) -> tuple[dict[str, list[Card]], list[list[Card]], list[Card]]:
    """The cards of each part, of each instance from its opening on, and all others."""
    parts: dict[str, list[Card]] = {}
    instances: list[list[Card]] = []
    rest: list[Card] = []
    current, unclosed = rest, []
    for card in cards:
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            unclosed.append(card.keyword)
        if card.keyword == "PART":
            current = parts.setdefault(card.required("NAME").upper(), [])
        elif card.keyword == "INSTANCE":
            instances.append(current := [])
        elif unclosed and card.keyword == f"END{unclosed[-1]}":
            current = rest
            unclosed.pop()
        current.append(card)
    if unclosed:
        raise damaged(f"*END {unclosed[-1]} is missing")
    if not instances:
        names = [part[0].required("NAME") for part in parts.values()]
        instances = [[Card("INSTANCE", {"NAME": name, "PART": name})] for name in names]
    placed = {instance[0].parameters.get("PART", "").upper() for instance in instances}
    if unused := sorted(set(parts) - placed):
        warn(f"the parts {unused} have no instance, and were left out.")
    return parts, instances, rest


def _records(card: Card, kind: ElementType) -> Iterator[list[str]]:
    """Each element's number and nodes, which may go on over several lines."""
    record: list[str] = []
    for row in card.rows():
        record += filter(None, row)
        if len(record) > kind.count + 1 + kind.beam:
            break
        if len(record) > kind.count:
            yield record[: kind.count + 1]
            record = []
    if record:
        raise damaged(f"element {record[0]} does not have {kind.count} nodes between commas")


def _generated(row: list[str], numbers: dict[int, int]) -> list[int]:
    """The members in a range of numbers, which may have gaps."""
    first, last, step = (_integer(text) for text in [*row, "1", ""][:3])
    if step < 1 or last < first:
        raise damaged(f"{', '.join(row)!r} is not a range to GENERATE")
    span = range(first, last + 1, step)
    shorter = span if len(span) < len(numbers) else numbers
    return [numbers[number] for number in shorter if number in span and number in numbers]


def _in_mesh(members: list[int]) -> list[int]:
    return [member for member in members if member != _ATTACHED]


def _transformed(points: Array, instance: Card) -> Array:
    """A part's points after its instance's translation, and then its rotation about an axis."""
    for row in instance.rows():
        values = np.array([_real(text) for text in row])
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        elif len(values) == 7 and (axis := values[3:6] - values[:3]).any():
            rotation = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
            points = values[:3] + rotation.apply(points - values[:3])
        else:
            raise damaged(f"{', '.join(row)!r} is neither a translation nor a rotation")
    return points


def _integer(text: str) -> int:
    if not text.isdigit():
        raise damaged(f"{text!r} stands where a whole number belongs")
    return int(text)


def _real(text: str) -> float:
    try:
        return float(text.upper().replace("D", "E") or 0)
    except ValueError:
        raise Unreadable(f"the coordinate {text!r} is not a number. Write its value.") from None
