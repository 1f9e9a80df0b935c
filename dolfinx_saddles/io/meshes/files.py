"""Reading files whatever their compression, text encoding and line ends."""

import codecs
import contextlib
import gzip
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from ...support.errors import warn
from .blocks import damaged

_GZIP = b"\x1f\x8b"

# How wide encodings begin, with a byte-order mark or with ASCII letters. UTF-32 must come first.
_WIDE = {
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16": rb"\xff\xfe|\xfe\xff",
    "utf-16-le": rb"(?:[\t-~]\0){8}",
    "utf-16-be": rb"(?:\0[\t-~]){8}",
}


def extension(path: Path) -> str:
    """The extension in lower case, looking through `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def existing(path: Path, role: str) -> Path:
    """Return the path of a file that another refers to, or raise if it is missing."""
    if not path.is_file():
        raise FileNotFoundError(f"its {role} {path} is missing. Keep the files together.")
    return path


def load(path: Path, size: int = -1) -> bytes:
    """The file, or its first bytes, uncompressed; text has plain line ends and no wide encoding."""
    with path.open("rb") as file:
        compressed = file.read(2) == _GZIP
    with gzip.open(path) if compressed else path.open("rb") as file:
        data = file.read(size)
    for encoding, start in _WIDE.items():
        if re.match(start, data):
            data = data.decode(encoding, errors="replace").encode()
            data = re.sub(rb"\A(<\?xml[^>]*?)\sencoding=.[\w-]*.", rb"\1", data)
            break
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\0" in data or b'encoding="raw"' in data:
        return data
    # DOS editors end a file with Ctrl-Z.
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a").lstrip()


@contextlib.contextmanager
def plain_copy(path: Path, data: bytes) -> Iterator[Path]:
    """A file that holds `data`, as loaded from `path`, for readers that open it themselves."""
    if data == path.read_bytes():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name.lower().removesuffix(".gz"))
        copy.write_bytes(data)
        yield copy


def xml_root(path: Path) -> ElementTree.Element:
    """The root element of an XML file."""
    try:
        return ElementTree.fromstring(load(path))
    except ElementTree.ParseError as error:
        raise damaged(f"{path.name} is not well-formed XML: {error}") from None


def group_name(name: bytes) -> str:
    """Decode a group's name from a format that does not state its encoding."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        text = name.decode("cp1252", errors="replace")
        warn(f"a group's name is not UTF-8, and was read as {text!r}.")
        return text
