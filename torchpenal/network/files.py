"""From a GraphML, GML or edge-list file to named nodes and the links between them."""

import gzip
import os
import re
import unicodedata
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from torchpenal.errors import listing
from torchpenal.network.edge_lists import parse_edge_list
from torchpenal.network.markup import ParsedGraph, parse_gml, parse_graphml
from torchpenal.text import decode

MAX_BYTES = 32 * 2**20

_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""")
_XML_START = re.compile(r"\s*<(?:[?!]|(?:\w+:)?graphml|html|gexf)", re.IGNORECASE)
_GML_START = re.compile(r"^[ \t]*graph\s*\[", re.IGNORECASE | re.MULTILINE)
_OTHER_FORMAT = re.compile(
    r"""\s*(?:[{\[]\s*["{\[]|\*(?:vertices|network)\b|(?:strict )?(?:di)?graph\b[^\n{]*\{)""",
    re.IGNORECASE,
)


def read_graph(
    path: str | os.PathLike[str],
    *,
    largest_component: bool = False,
    header: bool | None = None,
    separator: str | None = None,
    encoding: str | None = None,
) -> tuple[list[str], np.ndarray]:
    """The names of a connected graph's nodes, and its links as `[2, links]` indices into them."""
    if header is not None and not isinstance(header, bool):
        raise TypeError(f"header is {header!r}, but it must be True, False or None.")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"separator is {separator!r}. Give one character, such as ',' or ' '.")
    file = Path(path).expanduser()
    try:
        data = _bytes_of(file)
        text = decode(data, encoding or _declared_encoding(data))
        return _connected(*_numbered(_parse(text, file, header, separator)), largest_component)
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None


def _bytes_of(file: Path) -> bytes:
    with file.open("rb") as stream:
        zipped = stream.peek(2).startswith(b"\x1f\x8b")
        try:
            data = (gzip.GzipFile(fileobj=stream) if zipped else stream).read(MAX_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged ({error}). Get a whole copy.") from None
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"the file holds more than the limit of {MAX_BYTES / 2**20:g} MiB. Load its links "
            "yourself, and give tp.Network an edge_index."
        )
    if data.startswith((b"PK\x03\x04", b"BZh91AY", b"\xfd7zXZ")) or data[257:263] == b"ustar\0":
        raise ValueError(
            "the file is an archive or a workbook, but text is expected. Unpack it, or save the "
            "sheet as CSV."
        )
    return data


def _declared_encoding(data: bytes) -> str | None:
    declared = _DECLARED_ENCODING.match(data[:1024])
    name = declared[1].decode() if declared else None
    # Editors leave a stale declaration behind. One that reads as ASCII cannot be UTF-16.
    return None if name is None or name.lower().startswith("utf") else name


def _parse(text: str, file: Path, header: bool | None, separator: str | None) -> ParsedGraph:
    if _XML_START.match(text):
        parse = parse_graphml
    elif _GML_START.search(text) or file.name.lower().endswith((".gml", ".gml.gz")):
        parse = parse_gml
    elif _OTHER_FORMAT.match(text):
        raise ValueError(
            "the file looks like JSON, Pajek or DOT, but GraphML, GML or an edge list is "
            "expected. Open it with networkx, and give that graph to tp.Network."
        )
    else:
        return parse_edge_list(text, header, separator)
    if header is not None or separator is not None:
        raise ValueError(
            "header and separator are for edge lists, but this is GraphML or GML. Leave them out."
        )
    return parse(text)


def _unique_names(labels: dict[str, str]) -> dict[str, str]:
    """A node's label, or else its id. Nodes that would share a name get their ids after it."""
    plain = {
        node: unicodedata.normalize("NFC", label.strip() or node) for node, label in labels.items()
    }
    counts = Counter(plain.values())
    names, taken = {}, set(counts)
    for node, name in plain.items():
        if counts[name] > 1:
            while name in taken:
                name = f"{name} ({node})"
            taken.add(name)
        names[node] = name
    return names


def _numbered(parsed: ParsedGraph) -> tuple[list[str], np.ndarray]:
    if not parsed.labels:
        raise ValueError("the file has no nodes and no links. Give one node to each agent.")
    names = _unique_names(parsed.labels)
    order = list(names)
    if all(re.fullmatch(r"-?\d{1,30}", name) for name in names.values()):
        order.sort(key=lambda node: int(names[node]))
    rows = {node: row for row, node in enumerate(order)}
    try:
        ends = np.array([rows[end] for link in parsed.links for end in link], dtype=np.int64)
    except KeyError as error:
        raise ValueError(
            f"a link ends at {error}, but no node has that id. Add the node, or remove the link."
        ) from None
    return [names[node] for node in order], ends.reshape(-1, 2).T


def _connected(names: list[str], edges: np.ndarray, largest: bool) -> tuple[list[str], np.ndarray]:
    adjacency = sp.csr_array((np.ones(edges.shape[1]), tuple(edges)), shape=(len(names),) * 2)
    count, components = connected_components(adjacency, directed=False)
    if count == 1:
        return names, edges
    sizes = np.bincount(components)
    kept = components == components[sizes[components].argmax()]  # of equal components, the earliest
    if not largest:
        raise ValueError(
            f"the network has {count} components, of sizes {listing(np.sort(sizes)[::-1].tolist())}"
            ", but every agent must be able to reach every other. Pass largest_component=True to "
            f"leave out {listing([repr(names[k]) for k in np.flatnonzero(~kept)], most=4)}, or "
            "add links."
        )
    rows = np.cumsum(kept) - 1
    return [names[k] for k in np.flatnonzero(kept)], rows[edges[:, kept[edges[0]]]]
