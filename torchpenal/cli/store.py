"""The files in `--out`. All are JSON with a format number; docs/formats.md describes them."""

import json
import os
from pathlib import Path
from typing import Any

FORMAT = 1
MODEL, ENCODING, REPORT, RUN = "model.json", "encoding.json", "report.json", "run.json"
_MOST_BYTES = 2**30


def write(path: Path, content: dict[str, Any]) -> None:
    """The file appears whole, or not at all."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            indent = None if path.name == MODEL else 1
            json.dump({"format": FORMAT} | content, file, indent=indent, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # a failed write names no file
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path) -> dict[str, Any]:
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
    if content["format"] > FORMAT:
        raise ValueError(
            f"{path} has format {content['format']}, which is newer than the format {FORMAT} that "
            "this torchpenal reads. Upgrade torchpenal."
        )
    return content


def damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged, or is not torchpenal's. Restore it, or train again.")


def earlier_run(folder: Path) -> list[Path]:
    """What a run has left in a folder. Nothing else there is ever touched."""
    files = [folder / name for name in (MODEL, ENCODING, REPORT, RUN)]
    files += [*folder.glob("events.out.tfevents.*"), *folder.glob("checkpoints/round-*")]
    return [path for path in files if path.exists()]


def clear(folder: Path) -> None:
    for path in earlier_run(folder):
        path.unlink()
