"""The XML of XDMF: its includes and references resolved, and its data items as arrays."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from ...support.parallel import Array
from .blocks import Unreadable, damaged
from .files import existing, xml_root

_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^\]]*\])*)")
_REMEDY = "Open it in ParaView and save it as .vtu."


def resolved(path: Path, outer: tuple[Path, ...] = ()) -> Element:
    """Parse a file, and replace each include and reference by the element that it points to."""
    if any(path.samefile(file) for file in outer):
        raise Unreadable(f"{path.name} includes itself. Remove that include.")
    root = xml_root(path)
    elements = list(root.iter())
    for element in elements:
        element.tag = element.tag.rpartition("}")[2]
        element.set("folder", str(path.parent))
    for parent in elements:
        parent[:] = [new for old in parent for new in _included(old, root, (*outer, path))]
    for parent in elements:
        parent[:] = [_referred(child, root) for child in parent]
    return root


def _included(element: Element, root: Element, chain: tuple[Path, ...]) -> list[Element]:
    if element.tag != "include":
        return [element]
    href, pointer = element.get("href"), element.get("xpointer")
    if href:
        root = resolved(existing(chain[-1].parent / href, "included file"), chain)
    if not pointer:
        return [root] if href else []
    if steps := re.fullmatch(r"element\(([/\d]+)\)", pointer):
        found = _select(root, re.sub(r"/(\d+)", r"/*[\1]", steps[1]))
    else:
        found = _select(root, re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip()))
    # DOLFINx's files of tags alone point to a geometry that they lack.
    if not found and (href or "Geometry" not in pointer):
        raise damaged(f"the include {pointer} points to nothing")
    return found


def _referred(element: Element, root: Element) -> Element:
    seen = []
    while reference := element.get("Reference"):
        seen.append(element)
        path = (element.text or "").strip() if reference.upper() == "XML" else reference
        found = [other for other in _select(root, path) if other not in seen]
        if not found:
            raise damaged(f"the reference {path} points to nothing")
        element = found[0]
    return element


def _select(root: Element, path: str) -> list[Element]:
    """Evaluate the subset of XPath that XDMF files use, which ElementTree lacks."""
    if _STEP.sub("", path):
        raise Unreadable(f"it uses the XPath {path}, which is not supported. {_REMEDY}")
    found = [Element("document")]
    found[0].append(root)
    for axis, tag, conditions in _STEP.findall(path):
        parents = [inner for outer in found for inner in outer.iter()] if axis == "//" else found
        found = []
        for parent in parents:
            children = [child for child in parent if tag in ("*", child.tag)]
            for condition in re.findall(r"\[([^\]]*)\]", conditions):
                children = _satisfying(children, condition.strip())
            found += children
    return list(dict.fromkeys(found))


def _satisfying(elements: list[Element], condition: str) -> list[Element]:
    if condition.isdigit():
        return elements[int(condition) - 1 : int(condition)]
    if equal := re.fullmatch(r"""@(\w+)\s*=\s*["']([^"']*)["']""", condition):
        return [element for element in elements if element.get(equal[1]) == equal[2]]
    if tags := re.findall(r"self::(\w+)", condition):
        return [element for element in elements if element.tag in tags]
    raise Unreadable(
        f"it uses the XPath condition [{condition}], which is not supported. {_REMEDY}"
    )


def arrays(parent: Element) -> list[Array]:
    """The values of each data item of a topology, a geometry, an attribute or a set."""
    if parent.find("DataItem") is None:
        raise damaged(f"a <{parent.tag}> has no <DataItem>")
    return [_array(item) for item in parent.findall("DataItem")]


def _array(item: Element) -> Array:
    form = item.get("ItemType", item.get("Type", "Uniform"))
    if form.lower() in ("hyperslab", "function", "coordinates", "collection", "tree"):
        raise Unreadable(f"it has a data item of type {form}, which is not supported. {_REMEDY}")
    text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
    shape = [int(length) for length in item.get("Dimensions", "-1").split()]
    number = item.get("NumberType", item.get("DataType", "")).lower()
    kind = {"int": "i", "uint": "u", "char": "i", "uchar": "u"}.get(number, "f")
    if storage == "XML":
        words = np.array(text.split(), dtype=str)
        whole = kind != "f" and np.char.isdigit(np.char.lstrip(words, "+-")).all()
        values = words.astype(f"{kind}8") if whole else words.astype(float)
        values = values if kind == "f" else values.astype(f"{kind}8")
    elif storage == "BINARY":
        source = existing(Path(item.attrib["folder"], text), "data file")
        order = ">" if item.get("Endian") == "Big" else "<"
        size = "1" if "char" in number else item.get("Precision", "4")
        count, offset = int(np.prod(shape)), int(item.get("Seek", 0))
        values = np.fromfile(source, order + kind + size, count, offset=offset)
    else:
        name, _, dataset = text.rpartition(":")
        with h5py.File(existing(Path(item.attrib["folder"], name), "data file"), "r") as file:
            values = file[dataset][()]
    if shape != [-1] and values.size != np.prod(shape):
        raise damaged(f"a data item has {values.size} numbers, but the dimensions {shape}")
    return values if shape == [-1] else values.reshape(shape)
