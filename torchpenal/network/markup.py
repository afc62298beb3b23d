"""GraphML and GML, as far as nodes, labels and links go.

networkx refuses many published files (undeclared parallel links, text outside ASCII, attributes
of the wrong type), and expands XML entities.
"""

import html
import re
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat


class ParsedGraph(NamedTuple):
    """The nodes and links that a file holds."""

    labels: dict[str, str]  # by id, in the file's order; empty for a node that has none
    links: list[tuple[str, str]]  # pairs of ids


def _required(fields: dict[str, str], key: str, kind: str, number: int) -> str:
    if not fields.get(key, "").strip():
        raise ValueError(f"{kind} number {number} in the file has no {key}. Give it one.")
    return fields[key].strip()


def _collect(graphs: int, nodes: list[dict[str, str]], edges: list[dict[str, str]]) -> ParsedGraph:
    if graphs > 1:
        raise ValueError(
            f"the file holds {graphs} graphs, but exactly one is expected, with none nested in it. "
            "Save the network alone, without groups."
        )
    labels: dict[str, str] = {}
    for number, fields in enumerate(nodes, 1):
        node = _required(fields, "id", "node", number)
        if node in labels:
            raise ValueError(f"two nodes have the id {node!r}. Give each its own.")
        labels[node] = fields.get("label") or fields.get("name", "")
    links = [
        (_required(fields, "source", "edge", number), _required(fields, "target", "edge", number))
        for number, fields in enumerate(edges, 1)
    ]
    return ParsedGraph(labels, links)


def _xml_tree(text: str) -> Element:
    """The XML tree, with no prefixes on its tags. No entity is expanded or fetched."""

    def check_doctype(name: str, system: Any, public: Any, has_declarations: int) -> None:
        if has_declarations:
            raise ValueError(
                "the DOCTYPE has declarations of its own, but entities are never expanded. "
                "Remove it, and write out the text of its entities."
            )

    def refuse_entity(name: str, is_parameter: int) -> None:
        raise ValueError(f"the entity &{name}; is defined outside the file. Write out its text.")

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartDoctypeDeclHandler = check_doctype
    parser.SkippedEntityHandler = refuse_entity
    parser.StartElementHandler = lambda tag, fields: builder.start(tag.rpartition(":")[2], fields)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    body = text.lstrip()
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        line = error.lineno + text.count("\n", 0, len(text) - len(body))
        raise ValueError(
            f"line {line} is not well-formed XML: {expat.ErrorString(error.code)}. Mend it, or "
            "get a whole copy of the file."
        ) from None
    return builder.close()


def parse_graphml(text: str) -> ParsedGraph:
    """The graph in GraphML. A node's label is its `label` or `name`, or the one that yEd draws."""
    root = _xml_tree(text)
    if root.tag != "graphml":
        raise ValueError(f"the file is XML with the root <{root.tag}>. Save it as GraphML.")
    if root.find(".//hyperedge") is not None:
        raise ValueError("the file has a hyperedge, but a link has two ends. Write it as edges.")
    keys = {
        key.get("id"): key.get("attr.name", key.get("id", "")).lower()
        for key in root.iter("key")
        if key.get("for", "all") in ("node", "all")
    }
    nodes = []
    for node in root.iterfind("graph/node"):
        fields = {keys.get(data.get("key"), ""): data.text or "" for data in node.findall("data")}
        fields.setdefault("label", node.findtext("data//NodeLabel", ""))
        nodes.append(fields | {"id": node.get("id", "")})
    edges = [edge.attrib for edge in root.iterfind("graph/edge")]
    return _collect(len(list(root.iter("graph"))), nodes, edges)


_GML_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_GML_KEY = re.compile(r"[^\W\d][\w.:-]*")
_ENTITY = re.compile(r"&#?\w{1,32};")


def parse_gml(text: str) -> ParsedGraph:
    """The graph in GML: a list of keys, each with a value or with another list in brackets."""
    graphs, key = 0, None
    inside: list[str] = []
    records: dict[str, list[dict[str, str]]] = {"node": [], "edge": []}

    def in_record() -> bool:
        return len(inside) == 2 and inside[0] == "graph" and inside[1] in records

    for match in _GML_TOKEN.finditer(text):
        token = match[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and inside:
            inside.pop()
        elif key is None and _GML_KEY.fullmatch(token):
            key = token.lower()
        elif key is None or token in ("]", '"'):
            line = text.count("\n", 0, match.start()) + 1
            raise ValueError(
                f"line {line} has {token[:40]!r} where GML needs a {'value' if key else 'key'}. "
                "Check the quotes and brackets up to there."
            )
        elif token == "[":
            inside.append(key)
            graphs, key = graphs + (inside == ["graph"]), None
            if in_record():
                records[inside[1]].append({})
        else:
            if in_record():
                value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
                records[inside[1]][-1][key] = value
            key = None
    if inside or key:
        raise ValueError(
            f"the file ends inside {key or inside[-1]!r}, so it is cut short or lacks a ']'. "
            "Mend it, or get a whole copy."
        )
    return _collect(graphs, records["node"], records["edge"])
