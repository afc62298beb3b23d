"""Weka's ARFF format: declared attributes, then dense or sparse rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from torchpenal.tables import limits
from torchpenal.tables.reading.records import Records
from torchpenal.tables.spellings import shown

_START = re.compile(r"(?:[^\S\n]*(?:%.*)?\n)*[^\S\n]*@(?:relation|attribute)\s", re.IGNORECASE)
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s*({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
# As Weka reads: commas and spaces both separate, and a percent sign starts a comment.
_TOKEN = re.compile(rf"%.*|{_QUOTED}|[{{}}]|[^\s,{{}}%]+")
_BETWEEN_COMMAS = re.compile(rf"(?:^|,)\s*((?:{_QUOTED})(?=\s*(?:,|$))|[^,]*)")
_IS_QUOTED = re.compile(_QUOTED)
_LIST = re.compile(rf"\{{((?:{_QUOTED}|[^'\"}}]|(?<=\w)['\"](?=\w))*)\}}")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_NUMBERS = ("numeric", "real", "integer")
_DATE_FIELDS = {"yyyy": "%Y", "MM": "%m", "M": "%m", "dd": "%d", "d": "%d"}
_DATE_FIELDS |= {"HH": "%H", "H": "%H", "mm": "%M", "ss": "%S"}


@dataclass
class _Attribute:
    name: str
    kind: str  # "number", "nominal", "string" or "date".
    omitted: str | None = None  # What a sparse row means by leaving the attribute out.
    date_format: str | None = None


def is_arff(text: str) -> bool:
    """Whether the first line that is no comment declares a relation or an attribute."""
    return _START.match(text[:1_000_000]) is not None


def arff_records(text: str) -> Records:
    """The rows below `@data`, with the names and the nominal attributes declared above it."""
    stripped = enumerate(map(str.strip, text.split("\n")), 1)
    lines = ((number, line) for number, line in stripped if line and line[0] != "%")
    attributes = _attributes(lines)
    rows = list(lines)
    if not rows:
        raise ValueError("it has no rows below @data. Give a file with rows of data.")
    limits.check(len(attributes), limits.COLUMNS, "attributes", "Remove some")
    limits.check(len(rows) * len(attributes), limits.CELLS, "cells", "Use a sample of the rows")
    records = Records(",", names=[attribute.name for attribute in attributes])
    records.nominal = {at for at, each in enumerate(attributes) if each.kind == "nominal"}

    def cells(number: int, line: str) -> list[str]:
        try:
            row = _sparse(line, attributes) if line[0] == "{" else _dense(line, len(attributes))
        except ValueError as error:
            raise ValueError(f"line {number} {error}") from None
        for place, attribute in enumerate(attributes):
            if attribute.kind == "number":
                row[place] = records.stored_number(row[place])
            elif attribute.date_format:
                row[place] = _date(row[place], attribute.date_format)
        return row

    return records.fill((number, cells(number, line)) for number, line in rows)


def _attributes(lines: Iterator[tuple[int, str]]) -> list[_Attribute]:
    attributes = []
    for number, line in lines:
        if declared := _ATTRIBUTE.fullmatch(line):
            attributes.append(_attribute(_text(declared[1]), declared[2], number))
        elif attributes and re.fullmatch(r"@data\s*(%.*)?", line, re.IGNORECASE):
            return attributes
        elif not line.lower().startswith(("@relation", "@input", "@output")):  # KEEL adds two.
            raise ValueError(
                f"line {number} holds {shown(line)}, where ARFF has @attribute lines and then "
                "@data. Mend that line."
            )
    raise ValueError("it starts as ARFF, but has no line @data. Put one above the rows.")


def _attribute(name: str, declared: str, number: int) -> _Attribute:
    if listed := _LIST.match(declared):
        values = _BETWEEN_COMMAS.findall(listed[1]) if "," in listed[1] else _tokens(listed[1])
        return _Attribute(name, "nominal", _text(values[0]) if values else None)
    kind, *rest = _tokens(declared) or [""]
    kind = kind.lower().partition("[")[0]  # A range may follow a numeric type.
    if kind in _NUMBERS:
        return _Attribute(name, "number", "0")
    if kind == "string":
        return _Attribute(name, kind)
    if kind == "date":
        return _Attribute(name, kind, date_format=_date_format(" ".join(map(_text, rest))))
    raise ValueError(
        f"line {number} gives {shown(name)} the type {shown(declared)}. Give numeric, string, "
        "date, or a list of values in braces on that line."
    )


def _date_format(pattern: str) -> str | None:
    """Java's pattern for strptime, or None if the cells are left to show their own order."""
    parts = [found[0] for found in re.finditer(r"'[^']*'|([A-Za-z])\1*|.", pattern)]
    if "yyyy" not in parts or any(p.isalpha() and p not in _DATE_FIELDS for p in parts):
        return None
    fields = [_DATE_FIELDS[part] for part in parts if part in _DATE_FIELDS]
    if "%d" not in fields or len(set(fields)) < len(fields):
        return None
    return "".join(_DATE_FIELDS.get(p) or p.strip("'").replace("%", "%%") for p in parts)


def _date(text: str, date_format: str) -> str:
    try:
        return str(datetime.strptime(text, date_format))
    except ValueError:  # Missing, or refused later with its line and column.
        return text


def _tokens(line: str) -> list[str]:
    return [token for token in _TOKEN.findall(line) if token[0] != "%"]


def _text(token: str) -> str:
    def unescaped(found: re.Match[str]) -> str:
        code = found[1]
        return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPES.get(code, code)

    token = token.strip()
    if not _IS_QUOTED.fullmatch(token):
        return token
    text = _ESCAPE.sub(unescaped, token[1:-1])
    if "\\u" in token:  # Java writes a character past U+FFFF as two escapes.
        return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return text


def _dense(line: str, width: int) -> list[str]:
    if not re.search(r"""['"%{]""", line) and len(cells := line.split(",")) == width:
        return [cell.strip() for cell in cells]
    tokens = _tokens(line)
    if len(tokens) > width and tokens[width] == "{":
        raise _weighted()
    # Other programs leave values blank, or spaces in them unquoted.
    loose = _BETWEEN_COMMAS.findall(line)
    cells = loose if len(loose) == width and ("%" not in line or len(tokens) != width) else tokens
    if any(cell.startswith(("'", '"')) and not _IS_QUOTED.fullmatch(cell) for cell in cells):
        raise ValueError("opens a quote that does not close. Mend that line.")
    if len(cells) != width:
        raise ValueError(
            f"has {len(cells)} values, but {width} attributes are declared: {shown(line)}. "
            "Write ? for a missing value, and quote any that holds a comma."
        )
    return list(map(_text, cells))


def _sparse(line: str, attributes: list[_Attribute]) -> list[str]:
    tokens = _tokens(line)
    if tokens.count("{") > 1:
        raise _weighted()
    places, values = tokens[1:-1:2], tokens[2:-1:2]
    given = {
        int(place): _text(value)
        for place, value in zip(places, values, strict=False)
        if re.fullmatch(r"[0-9]{1,9}", place) and int(place) < len(attributes)
    }
    if tokens[-1] != "}" or len(given) != len(places):
        raise ValueError(
            f"is no sparse row: {shown(line)}. Give pairs such as {{0 1.5, 3 yes}}, with each "
            f"index from 0 to {len(attributes) - 1} at most once."
        )
    row = []
    for place, attribute in enumerate(attributes):
        if (value := given.get(place, attribute.omitted)) is None:
            raise ValueError(
                f"is sparse and leaves out the {attribute.kind} {shown(attribute.name)}, which "
                "has no zero. Give its value, or ? if it is missing."
            )
        row.append(value)
    return row


def _weighted() -> ValueError:
    return ValueError("ends in a weight in braces, but all rows count alike. Remove the weights.")
