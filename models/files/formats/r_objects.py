"""The objects in a file that R saved. rdata parses their bytes, and nothing in them is ever run.

Its own conversion is not used, since that turns every object into Python's, and one that it cannot stops them all.
"""

import bz2
import gzip
import lzma
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ...arrays import HostArray
from ..code_pages import Decoder, decode_leniently
from ..limits import MOST_R_BYTES, check_r_size

# A node of rdata's tree. The library is imported only when a file needs it.
Node: TypeAlias = Any
# The marks that R puts on a text whose encoding it knows.
_LATIN_1 = 1 << 2
_UTF_8 = 1 << 3
_NUMBER_BYTES = 8


class Unreadable(Exception):
    """A vector cannot be read. The text continues "Column 'name' "."""


def _open_zstandard(path: Path) -> Any:
    import pyarrow

    return pyarrow.input_stream(str(path), compression="zstd")


_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstandard,
}


class SavedObjects:
    """A parsed .rds or .RData file, with the means to read its nodes.

    Attributes:
        root: The one object of an .rds file, or the list of a workspace's.
        decoder: What reads the text that R did not mark: by `encoding`, or else by the code page that the file states.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        from rdata.parser import parse_data

        self._path = path
        raw = _unpacked(path)
        if raw.startswith(tuple(_OPENERS)):  # The library would unpack it again, and without a limit.
            raise ValueError("it is compressed twice")
        try:
            # A sequence such as 1:1e9 takes a few bytes, so none is expanded before its length is checked.
            parsed = parse_data(raw, expand_altrep=False, extension=".rda" if raw.startswith(b"RD") else ".rds")
        except (AssertionError, IndexError, ValueError):
            raise ValueError("it is cut off or damaged") from None
        except (NotImplementedError, RecursionError) as error:
            raise ValueError(f"it holds objects that are not read ({error}), so save the data frame alone") from None
        self.root = parsed.object
        stated = parsed.extra.encoding
        self.decoder = Decoder(encoding or (None if stated in ("UTF-8", "ANSI_X3.4-1968", "US-ASCII") else stated))

    def members(self, node: Node) -> list[tuple[str, Node]]:
        """Return the names and values in a workspace, a list or a data frame. Any other object has none."""
        pairs = []
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            value, node = node.value
            pairs.append((self._text(symbol.value, None) or "", value))
        if pairs or node is None or _plain(node).info.type.name != "VEC":
            return pairs
        values = _plain(node).value
        names = self.words(node, "names") or [str(k + 1) for k in range(len(values))]
        return list(zip(names, values, strict=True))

    def attribute(self, node: Node, name: str) -> Node | None:
        attributes = node.value[2] if node.info.type.name == "ALTREP" else node.attributes
        return dict(self.members(attributes)).get(name)

    def words(self, node: Node, name: str, column: str | None = None) -> list[str]:
        """Return the texts of an attribute, such as the class. There are none if it is absent or is no text."""
        found = self.attribute(node, name)
        if found is None or _plain(found).info.type.name not in ("STR", "ALTREP"):
            return []
        return ["NA" if text is None else str(text) for text in self.vector(found, column)]

    def vector(self, node: Node, column: str | None = None) -> HostArray:
        """Return a vector's values. Missing integers and logicals are masked, and a missing text is None."""
        node = _plain(node)
        kind = node.info.type.name
        if kind in ("LGL", "INT", "REAL"):
            return node.value
        if kind == "STR":
            return np.array([self._text(one, column) for one in node.value], object)
        if kind == "ALTREP":
            return self._expanded(node)
        raise Unreadable("holds lists or other objects, and not numbers, text or dates. Convert it in R.")

    def _expanded(self, node: Node) -> HostArray:
        """Return the values of a vector that R keeps in a short form."""
        form = _form_of(node)
        state = node.value[1]
        if form in ("compact_intseq", "compact_realseq"):
            length, start, step = state.value
            check_r_size(self._path, int(length) * _NUMBER_BYTES)
            return (start + step * np.arange(length)).astype(np.int32 if form == "compact_intseq" else np.float64)
        if form == "deferred_string":
            numbers = np.ma.filled(self.vector(state.value[0]).astype(np.float64), np.nan)
            return np.array([None if np.isnan(number) else f"{number:.15g}" for number in numbers], object)
        raise Unreadable(f"is stored as {form!r}, which only R can read. Save the table as CSV.")

    def _text(self, node: Node, column: str | None) -> str | None:
        if node.value is None:
            return None
        if node.info.gp & _LATIN_1:
            return decode_leniently(node.value, "cp1252")  # R reads Latin-1 so too.
        if node.info.gp & _UTF_8:
            return decode_leniently(node.value)
        return self.decoder.text(node.value, column)


def _unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(8)
    opener = next((opener for mark, opener in _OPENERS.items() if head.startswith(mark)), None)
    with opener(path) if opener else path.open("rb") as file:
        raw = file.read(MOST_R_BYTES + 1)
    check_r_size(path, len(raw))
    return bytes(raw)


def _form_of(node: Node) -> str:
    symbol = node.value[0].value[0]
    return str((symbol.referenced_object or symbol).value.value.decode())


def _plain(node: Node) -> Node:
    """Return the vector within the wrapper by which R remembers such facts as that it is sorted."""
    while node.info.type.name == "ALTREP" and _form_of(node).startswith("wrap_"):
        node = node.value[1].value[0]
    return node
