"""Edge lists: one link a line, with its two ends first or under a header that names them."""

import csv
import re
import unicodedata
from typing import NamedTuple

from torchpenal.network.markup import ParsedGraph
from torchpenal.text import sniff_separators

_COMMENT = re.compile(r"\s*(?:#|%|//)")
_QUOTED_OR_COMMENT = re.compile(r"""("[^"]*")|\s#\s.*|\s\{(?:'.*)?\}\s*$""")
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")
_INTEGER = re.compile(r"\d{1,15}(?:\.0+)?|\d\.\d+e\+(?:0\d|1[0-4])")
_SOURCE = re.compile(r"(?:source|src|from|start|origin)(?:node)?(?:id)?|(?:node|vertex|id)[1a]")
_TARGET = re.compile(
    r"(?:target|dst|to|end|dest|destination)(?:node)?(?:id)?|(?:node|vertex|id)[2b]"
)


class _Row(NamedTuple):
    """One line of an edge list: its number in the file, and its cells."""

    line: int
    cells: list[str]

    def __str__(self) -> str:
        return f"line {self.line} has {str(self.cells)[:100]}"


def parse_edge_list(text: str, header: bool | None, separator: str | None) -> ParsedGraph:
    """The nodes and links of an edge list. Other columns, such as weights, are not read."""
    lines = [
        (number, _without_comment(line))
        for number, line in enumerate(unicodedata.normalize("NFC", text).split("\n"), 1)
        if line.strip(" \t\xa0,;|") and not _COMMENT.match(line)
    ]
    if lines and re.fullmatch("sep=.", lines[0][1]):  # Excel's hint
        hint = lines.pop(0)[1][-1]
        separator = separator or hint
    separator = separator or _separator([line for _, line in lines[:200]])
    rows = [_Row(number, _split(number, line, separator)) for number, line in lines]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        return ParsedGraph({}, [])
    _refuse_matrix(rows)
    source, target = 0, 1
    if _has_header(rows) if header is None else header:
        source, target = _named_ends(rows[0].cells) or _first_columns(rows[0])
        titles = rows.pop(0).cells
        rows = [row for row in rows if row.cells != titles]  # files that were joined
    else:
        titles = None
    for row in rows:
        if len(row.cells) <= max(source, target) or not (row.cells[source] and row.cells[target]):
            raise ValueError(
                f"{row}, but a link needs two ends. Mend the line or start it with '#'. If the "
                f"columns are not parted by {separator!r}, pass separator=."
            )
    _refuse_ragged(rows, titles, separator)
    links = _with_integer_names([(row.cells[source], row.cells[target]) for row in rows])
    return ParsedGraph({end: "" for link in links for end in link}, links)


def _without_comment(line: str) -> str:
    """Drops a trailing comment, and the dict of attributes that networkx writes."""
    if "#" not in line and "{" not in line:
        return line
    return _QUOTED_OR_COMMENT.sub(lambda match: match[1] or "", line)


def _separator(lines: list[str]) -> str:
    """The separator of the links, or a space. Only the two ends need be on every line."""
    bare = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
    found = sniff_separators(lambda mark: (2 if mark in line else 1 for line in bare))
    if not found or all(re.match(r"\d+\s+\d+(?:\s|$)", line) for line in bare):
        return " "
    best = found[0]
    if best == "," and all(re.fullmatch(r"(?:[^\s,]+\s+){2,}-?\d+(?:,\d+)?", x) for x in bare):
        raise ValueError(
            f"in {lines[0][:80]!r}, spaces or the comma may part the columns. Pass separator=' ' "
            "or separator=','."
        )
    return best


def _split(number: int, line: str, separator: str) -> list[str]:
    if '"' not in line:
        cells = line.split(None if separator == " " else separator)
    else:
        if separator == " ":
            line = line.replace("\t", " ").strip()
        try:
            if line.count('"') % 2:
                raise csv.Error("a quote is not closed")
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(
                f"line {number} cannot be split: {error}. Keep each link on one line."
            ) from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _named_ends(cells: list[str]) -> tuple[int, int] | None:
    words = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
    sources = [k for k, word in enumerate(words) if _SOURCE.fullmatch(word)]
    targets = [k for k, word in enumerate(words) if _TARGET.fullmatch(word)]
    return (sources[0], targets[0]) if sources and targets else None


def _first_columns(titles: _Row) -> tuple[int, int]:
    if len(titles.cells) > 2 and titles.cells[0].lower() in ("", "id", "index"):
        raise ValueError(
            f"{titles}, so the first column may number the links or be one of their ends. Name "
            "the two ends' columns source and target."
        )
    return 0, 1


def _has_header(rows: list[_Row]) -> bool:
    first, rest = rows[0], rows[1:]
    ends = first.cells[:2]
    if not rest:
        return {cell.lower() for cell in ends} in ({"source", "target"}, {"from", "to"})
    others = {cell for row in rest if row.cells != first.cells for cell in row.cells[:2]}
    if not others or others.intersection(ends) or all(map(_NUMBER.fullmatch, ends)):
        return False
    if _named_ends(first.cells) or all(map(_NUMBER.fullmatch, others)):
        return True
    if len(ends) < 2:
        return False  # a title, which is then refused with its line
    if len(first.cells) > 2 and all(_NUMBER.fullmatch(row.cells[-1]) for row in rest):
        return not _NUMBER.fullmatch(first.cells[-1])
    raise ValueError(
        f"{first}, and no other line has those names, so it may be a header or a link. Pass "
        "header=True or header=False."
    )


def _refuse_matrix(rows: list[_Row]) -> None:
    """Refuse a square of numbers, which would pass for links between nodes 0 and 1."""
    for skip in (0, 1):  # a row and a column of labels
        table = [row.cells[skip:] for row in rows[skip:]]
        if len(table) < 3 or any(len(cells) != len(table) for cells in table):
            continue
        if not all(_NUMBER.fullmatch(cell) for cells in table for cell in cells):
            continue
        values = [[float(cell.replace(",", ".")) for cell in cells] for cells in table]
        zero_diagonal = not any(row[k] for k, row in enumerate(values))
        if zero_diagonal or (not skip and max(map(max, values)) <= 1):
            raise ValueError(
                "the file is a square of numbers, like a matrix, but one link a line is expected. "
                "Load it with NumPy, then use Network.from_matrix or networkx.from_numpy_array."
            )


def _refuse_ragged(rows: list[_Row], titles: list[str] | None, separator: str) -> None:
    """Refuse rows of uneven length: an adjacency list, or names that hold the separator."""
    if not rows or (titles and separator != " " and all(len(r.cells) <= len(titles) for r in rows)):
        return
    width = min(len(row.cells) for row in rows)
    for row in rows:
        extra = row.cells[width:]
        lone_weight = len(extra) == 1 and _NUMBER.fullmatch(extra[0]) and not extra[0].isdigit()
        if extra and not lone_weight:
            raise ValueError(
                f"{row}, but other lines have {width} columns. Give every line one link and the "
                f"same columns, and quote names that hold {separator!r}, or pass separator=."
            )


def _with_integer_names(links: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """The links with node 3 spelled 3, where NumPy or pandas wrote 3.0 or 3.00e+00."""
    ends = {end for link in links for end in link}
    if not all(_INTEGER.fullmatch(end) and float(end).is_integer() for end in ends):
        return links
    plain = {end: str(int(float(end))) if "." in end else end for end in ends}
    return [(plain[a], plain[b]) for a, b in links]
