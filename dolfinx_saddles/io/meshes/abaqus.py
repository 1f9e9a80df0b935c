"""Abaqus input files: element sets and surfaces become named groups.

meshio keeps only the last part and the last list of nodes, misplaces sets and skips surfaces.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...support.errors import warn
from ...support.parallel import Array
from .abaqus_cards import ElementType, read_cards
from .abaqus_model import NODE, AbaqusGroup, AbaqusModel
from .blocks import Block, Contents, Unreadable, reordered
from .cleaning import all_facets, distinct_cells, rows_in, sides_of
from .files import group_name
from .pieces import coincident_nodes
from .sides import ABAQUS_SIDES, FACET_SHAPES, group, on_boundary


def read(path: Path) -> Contents:
    """The assembly of an Abaqus input file, or its nodes and elements if it has none."""
    model = AbaqusModel(read_cards(path))
    blocks = [block for _, block in _blocks(model, range(len(model.elements)))]
    contents = Contents(np.reshape(model.points, (-1, 3)), blocks)
    cells = distinct_cells(contents)
    facets = all_facets(cells)
    boundary = Block(FACET_SHAPES[cells.shape], facets[on_boundary(facets)])
    if len(model.instances) > 1:
        _warn_of_contact(model, contents)
    groups = _groups(model)
    for tag, entry in enumerate((entry for entry in groups if entry.kind != "NSET"), 1):
        name = group_name(entry.name.encode(errors="surrogateescape"))
        for side, members in entry.members.items():
            if side == NODE:
                found = [_facets_on_nodes(boundary, cells, members, name)]
            else:
                found = [_side(*pair, side, boundary) for pair in _blocks(model, members)]
            for block in found:
                if len(block.nodes):
                    contents.blocks.append(group(block.shape, block.nodes, tag))
                    contents.names[block.dim, tag] = name
    # Abaqus/CAE writes most sets twice, of nodes and of elements.
    read = {entry.name.upper() for entry in groups if entry.kind != "NSET"}
    unread = [g.name for g in groups if g.name.upper() not in read and not g.in_surface]
    if unread:
        warn(
            f"the node sets {unread} were not read as tags. To tag the facets on one, name it in a "
            "*SURFACE, TYPE=NODE."
        )
    return contents


def _blocks(model: AbaqusModel, positions: Iterable[int]) -> Iterator[tuple[ElementType, Block]]:
    rows: dict[ElementType, list[list[int]]] = {}
    for position in positions:
        kind, nodes = model.elements[position]
        rows.setdefault(kind, []).append(nodes)
    for kind, listed in rows.items():
        table = np.array(listed, dtype=np.int64)
        if (kind.shape, kind.count) == ("interval", 3):
            table = table[:, [0, 2, 1]]  # Abaqus lists the middle node between the ends.
        yield kind, Block(kind.shape, reordered(kind.shape, table, "vtk"))


def _groups(model: AbaqusModel) -> list[AbaqusGroup]:
    """The groups in the order of their tags; equally named groups of instances are joined."""
    joined: dict[tuple[str, str], AbaqusGroup] = {}
    qualified = []
    for scope in model.instances.values():
        for key, entry in scope.groups.items():
            if len(model.instances) > 1 or key in model.outside.groups:
                qualified.append(replace(entry, name=f"{scope.name}.{entry.name}"))
            if key not in model.outside.groups:
                members = joined.setdefault(key, replace(entry, members=defaultdict(list))).members
                for side, found in entry.members.items():
                    members[side] += found
    plain = [*joined.values(), *model.outside.groups.values()]
    plain.sort(key=lambda entry: (entry.kind == "SURFACE", not entry.own_card))
    # The sets from which Abaqus/CAE builds a surface would only cut up the groups of cells.
    return [entry for entry in plain + qualified if not (entry.internal and entry.in_surface)]


def _side(kind: ElementType, block: Block, side: str, boundary: Block) -> Block:
    """The named side of each element; a shell is its own upper and lower side."""
    if side in ("", "SPOS", "SNEG") or (side == "FREE" and kind.shell):
        return block
    if side in ("FREE", "EDGE") and FACET_SHAPES.get(block.shape) == boundary.shape:
        facets = all_facets(block)
        return Block(boundary.shape, facets[rows_in(facets, boundary.nodes)])
    number, numbers = re.fullmatch(r"(?:S|E|END)([1-9])", side), ABAQUS_SIDES.get(block.shape, ())
    if not number or int(number[1]) > len(numbers):
        raise Unreadable(f"a surface names the side {side} of a {block.shape}. Correct it.")
    return Block(FACET_SHAPES[block.shape], sides_of(block)[:, numbers[int(number[1]) - 1]])


def _facets_on_nodes(boundary: Block, cells: Block, nodes: list[int], name: str) -> Block:
    facets: Array = boundary.nodes[np.isin(boundary.nodes, nodes).all(axis=1)]
    if left := len(np.setdiff1d(np.intersect1d(nodes, cells.vertices), facets)):
        warn(
            f"{left} nodes of the surface {name} span no facet of the boundary, and were left "
            "out. List its faces with TYPE=ELEMENT."
        )
    return Block(boundary.shape, facets)


def _warn_of_contact(model: AbaqusModel, contents: Contents) -> None:
    same = coincident_nodes(contents)
    nodes = (list(scope.numbers["NSET"].values()) for scope in model.instances.values())
    instances = Counter(place for own in nodes for place in set(same[own].tolist()))
    if max(instances.values(), default=0) > 1:
        warn(
            "its instances touch but share no nodes, so they are separate bodies, whatever ties "
            "them in Abaqus. Merge them into one part to join them."
        )
