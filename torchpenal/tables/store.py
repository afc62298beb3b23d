"""The files in `--out`. All are JSON with a format number; docs/formats.md describes them."""

import codecs
import json
from pathlib import Path
from typing import Any

from torchpenal.files import atomic_write

MODEL, ENCODING, REPORT, RUN = "model.json", "encoding.json", "report.json", "run.json"
FORMATS = {MODEL: 1, ENCODING: 1, REPORT: 1, RUN: 3}
_MOST_BYTES = 2**30


def write(path: Path, content: dict[str, Any]) -> None:
    """Write a file atomically, with the newest format number unless `content` has its own."""
    content = {"format": FORMATS[path.name]} | content
    indent = None if path.name == MODEL else 1
    try:
        with atomic_write(path) as file:
            text = codecs.getwriter("utf-8")(file)
            json.dump(content, text, indent=indent, allow_nan=False)
    except OSError as error:  # a failed write names no file
        raise OSError(error.errno, error.strerror, str(path)) from None


def read(path: Path) -> dict[str, Any]:
    """A file's content, unless it is missing, damaged or of a newer format."""
    if not path.is_file():
        unfinished = (path.parent / RUN).is_file()
        advice = "Finish it with train --resume" if unfinished else "Give the --out of train"
        raise ValueError(f"{path.parent} has no {path.name}, so it is no finished run. {advice}.")
    try:
        content = json.loads(path.read_bytes()) if path.stat().st_size <= _MOST_BYTES else None
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise damaged(path)
    if content["format"] > (newest := FORMATS[path.name]):
        raise ValueError(
            f"{path} has format {content['format']}, which is newer than the format {newest} that "
            "this torchpenal reads. Upgrade torchpenal."
        )
    return content


def damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged, or is not torchpenal's. Restore it, or train again.")
