"""Physical groups, which may overlap, as one tag value for each cell or facet."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ...geometry.tags import UNTAGGED
from ...support.errors import warn
from ...support.parallel import Array
from .blocks import Block, Contents
from .cleaning import row_labels, sides_of


class TagTable(NamedTuple):
    """Tag values with shape (cell, 1) or (cell, side), and their `NamedTags.names`."""

    values: Array
    names: dict[str, int | tuple[int, ...]]


def tag_table(contents: Contents, cells: Block, dim: int) -> TagTable | None:
    """The tags of the cells or of their facets, or `None` if the file has none."""
    blocks = [block for block in contents.blocks if block.is_tagged and block.dim == dim]
    if not blocks:
        return None
    entities = cells.vertices[:, None] if dim == cells.dim else sides_of(cells)
    shape, corners = entities.shape[:2], entities.shape[2]
    entities = entities.reshape(-1, corners)
    fitting = [block for block in blocks if block.vertices.shape[1] == corners]
    members = np.concatenate([entities[:0], *(block.vertices for block in fitting)], dtype=np.int64)
    tags = np.concatenate([np.empty(0, int), *(b.tags for b in fitting if b.tags is not None)])
    touched = np.zeros(len(contents.points), dtype=bool)
    touched[members] = True
    candidates = np.flatnonzero(touched[entities].all(axis=1))
    labels = row_labels(np.concatenate([members, entities[candidates]]))
    listed, found = labels[: len(members)], labels[len(members) :]
    inside = np.isin(listed, found)
    if stray := sum(len(block.nodes) for block in blocks) - int(inside.sum()):
        warn(
            f"{stray} tagged elements are not facets of its cells, and were left out. In Gmsh, "
            "embed them in the domain."
        )
    if not inside.any():
        return None
    by_label, spans = _one_value_each(listed[inside], tags[inside], len(labels))
    values = np.full(len(entities), UNTAGGED)
    values[candidates] = by_label[found]
    names: dict[str, set[int]] = {f"#{tag}": span for tag, span in spans.items() if span != {tag}}
    for (group_dim, tag), name in contents.names.items():
        if group_dim == dim and tag in spans:
            names[name] = names.get(name, set()) | spans[tag]
    named = {name: tuple(sorted(s)) if len(s) > 1 else min(s) for name, s in names.items()}
    return TagTable(values.reshape(shape), named)


def _one_value_each(labels: Array, tags: Array, count: int) -> tuple[Array, dict[int, set[int]]]:
    """A value for each label, and the values that together make up each tag's group."""
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    # Every label points to the combination of groups that it has been seen in so far.
    combinations: list[tuple[int, ...]] = [()]
    state = np.zeros(count, dtype=np.int64)
    for tag, members in zip(distinct.tolist(), np.split(labels[order], starts[1:]), strict=True):
        before, which = np.unique(state[members], return_inverse=True)
        state[members] = len(combinations) + which
        combinations += [(*combinations[old], tag) for old in before]
    present = np.unique(state[labels])
    uses = Counter(tag for index in present for tag in combinations[index])
    values, fresh = np.full(len(combinations), UNTAGGED), int(distinct[-1])
    spans: dict[int, set[int]] = {tag: set() for tag in uses}
    for index in present:
        groups = combinations[index]
        # A group that lies wholly inside others keeps its own number.
        value = next((tag for tag in groups if len(groups) == 1 or uses[tag] == 1), None)
        if value is None:
            value = fresh = fresh + 1
        values[index] = value
        for tag in groups:
            spans[tag].add(value)
    return values[state], spans
