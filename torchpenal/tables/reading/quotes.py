"""Cells in single quotes, told apart from apostrophes such as those of O'Brien and 5'."""

import re

from torchpenal.tables.spellings import trim

_TWO_QUOTATIONS = re.compile(r"[^\\']'\W(?:[^']*\W)?'\w")  # As in 'a' or 'b'.
_ESCAPED = re.compile(r"['\\]'")


def unquoted(cell: str) -> str:
    """The trimmed cell, without the single quotes around the whole of it."""
    text = trim(cell)
    for _ in range(2):  # Weka quotes its ranges twice.
        if len(text) < 2 or not text[0] == text[-1] == "'" or _TWO_QUOTATIONS.search(text):
            break
        text = trim(_ESCAPED.sub("'", text[1:-1]))
    return text


def with_double_quotes(text: str, separator: str) -> str:
    """Delimited text with double quotes around each single-quoted cell that holds a separator."""
    if "'" not in text:
        return text
    mark, padding = re.escape(separator), "" if separator == " " else " *"
    end = rf"{padding}(?:{mark}|$)"
    apostrophe = rf"(?<![{mark}' ])'(?!'|{end})"
    single = rf"'(?:[^'\\\n]|\\.|''|{apostrophe})*'(?={end})"
    cell = re.compile(rf'(?<![^{mark}\n]){padding}(?:(?:"[^"]*")+|({single}))', re.MULTILINE)

    def requote(found: re.Match[str]) -> str:
        if found[1] is None or separator not in found[1]:
            return found[0]
        return '"' + found[1].replace('"', '""') + '"'

    return cell.sub(requote, text)
