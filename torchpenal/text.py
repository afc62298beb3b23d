"""Plain text: decoding a file, finding its separator, and aligning a table."""

import codecs
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

from torchpenal.errors import warn

# UTF-32 comes first, because one of its marks begins with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_ADVICE = "Save it as UTF-8, or name its encoding with the encoding option"


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text of a file, with no byte-order mark, and with newlines for all line ends.

    Without `encoding`, a byte-order mark decides. Then come UTF-16, known by its zero bytes, and
    UTF-8. The last resort is Windows-1252, with a warning, as no byte tells code pages apart.

    Raises:
        ValueError: If the bytes are not text in that encoding.
    """
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is not None:
        _check_encoding(encoding, marked)
    known = marked or encoding or _unmarked_utf16(data)
    guessed = None
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            raise _undecodable(error, known) from None
        try:
            text, guessed = data.decode("cp1252"), error.start
        except UnicodeDecodeError:
            raise _undecodable(error, "utf-8") from None
    if control := _CONTROL.search(text):
        raise ValueError(
            f"line {_line(text[: control.start()])} holds the control character {control[0]!r}, "
            f"so the file is not plain text, or is in another encoding. {_ADVICE}."
        )
    if guessed is not None:
        sample = text[max(guessed - 12, 0) : guessed + 12]
        warn(
            f"the file is not UTF-8, so it was read as Windows-1252: line {_line(text[:guessed])} "
            f"holds {sample!r}. {_ADVICE}, such as 'cp1252' or 'cp1251'."
        )
    # Old DOS programs end a file with Ctrl-Z.
    return _with_newlines(text.lstrip("\ufeff").removesuffix("\x1a"))


def _check_encoding(encoding: str, marked: str | None) -> None:
    try:
        "a".encode(encoding)
    except LookupError:
        raise ValueError(
            f"the encoding {encoding!r} is unknown. Give one such as 'utf-8' or 'cp1252'."
        ) from None
    if marked and not codecs.lookup(encoding).name.startswith(marked):
        raise ValueError(
            f"the encoding is given as {encoding!r}, but the file's byte-order mark says "
            f"{marked!r}. Leave out the encoding option."
        )


def _unmarked_utf16(data: bytes) -> str | None:
    """The form of UTF-16, if any, shown by the zero bytes of digits and Latin letters."""
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) / 16, 4 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _line(before: str) -> int:
    return _with_newlines(before).count("\n") + 1


def _undecodable(error: UnicodeDecodeError, encoding: str) -> ValueError:
    line = _line(error.object[: error.start].decode(encoding, errors="replace"))
    return ValueError(
        f"line {line} holds the byte {error.object[error.start]:#04x}, which is not {encoding} "
        f"text. {_ADVICE}."
    )


def sniff_separators(
    row_widths: Callable[[str], Iterable[int]], expected: Collection[int] = ()
) -> list[str]:
    """The usual separators that cut the rows into several cells, the likeliest first.

    That is the one which gives an `expected` number of cells, and then the one which gives the
    most rows the same number. The comma loses ties, as it may be a decimal mark.

    Args:
        row_widths: The number of cells in each row under a separator, by the format's quoting.
        expected: The numbers of columns that the file may have, if they are known.
    """
    scores = {}
    for separator in "\t;|,":
        counts = Counter(row_widths(separator))
        rows, width = max(((rows, width) for width, rows in counts.items()), default=(0, 0))
        if width > 1:
            scores[separator] = (width in expected, rows / counts.total())
    return sorted(scores, key=scores.__getitem__, reverse=True)


def align_columns(rows: Sequence[Sequence[str]], max_width: int = sys.maxsize) -> list[str]:
    """The lines of a table. A cell past `max_width` is kept, but does not widen its column."""
    widths = [min(max(map(len, column)), max_width) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
