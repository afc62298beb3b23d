"""What the commands share: notices, tables, options, and the hint that opens TensorBoard."""

import argparse
import functools
import inspect
import io
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from torchpenal.text import align_columns

if TYPE_CHECKING:
    import torch

Options = TypeVar("Options")

_WINDOWS = os.name == "nt"
_PLAIN_WORD = re.compile(r"[\w.:/\\~-]+")  # Neither cmd nor PowerShell reads anything into these.


def escape_output() -> None:
    """Escape the letters that the output's code page lacks, as that of a Windows pipe may."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    """The text with control characters escaped, so that it cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


@functools.cache  # so that each is said once
def notify(text: str, prefix: str = "note") -> None:
    print(f"{prefix}: {printable(text)}", file=sys.stderr, flush=True)


def table(rows: Iterable[Sequence[str]]) -> str:
    """The rows, escaped for the terminal and aligned."""
    page = sys.stdout.encoding or "utf-8"  # Escapes are wider than the letters that they replace.
    cells = [[printable(c).encode(page, "backslashreplace").decode(page) for c in r] for r in rows]
    return "\n".join(align_columns(cells, max_width=40))


def from_arguments(kind: type[Options], arguments: argparse.Namespace, **parsed: Any) -> Options:
    """A dataclass of options, each field of which is `parsed` or is the argument of its name."""
    values = vars(arguments) | parsed
    return kind(**{name: values[name] for name in inspect.signature(kind).parameters})


def device_named(name: str) -> "torch.device":
    """The device, once it is known to work."""
    import torch

    try:
        device = torch.device(name)
        torch.ones(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"--device {name} cannot be used ({cause}). Try --device cpu.") from None
    return device


def _for_cmd(word: str) -> str:
    # cmd expands %NAME% within quotes too, and ^ escapes only outside them.
    return word if _PLAIN_WORD.fullmatch(word) else '"' + word.replace("%", '"^%"') + '"'


def _for_powershell(word: str) -> str:
    if re.search("[$`“”„]", word):  # These act within double quotes.
        return "'" + re.sub("(['‘’‚‛])", r"\1\1", word) + "'"
    return word if _PLAIN_WORD.fullmatch(word) else f'"{word}"'


def _tensorboard() -> list[str]:
    """Words that start it whether or not the environment is activated."""
    program = Path(sys.executable).with_name("tensorboard.exe" if _WINDOWS else "tensorboard")
    if not program.exists():
        return [sys.executable, "-m", "tensorboard.main"]
    if Path(shutil.which("tensorboard") or "") == program:
        return ["tensorboard"]
    if program.is_relative_to(Path.cwd()):  # A bare name would be looked for on the PATH.
        return [os.path.join(os.curdir, program.relative_to(Path.cwd()))]
    return [str(program)]


def tensorboard_hint(log_dir: Path | None) -> str:
    """The command that opens a log. On Windows, one for each shell if none runs in both."""
    folder = os.path.join(os.curdir, str(log_dir)) if str(log_dir)[0] in "-~" else str(log_dir)
    words = [*_tensorboard(), "--logdir", folder]
    if not _WINDOWS:
        return f"See the curves with: {shlex.join(words)}"
    cmd, powershell = (" ".join(map(quote, words)) for quote in (_for_cmd, _for_powershell))
    if powershell[0] in "'\"":  # Without the call operator, this would be a string.
        powershell = f"& {powershell}"
    if cmd == powershell:
        return f"See the curves with: {cmd}"
    return f"See the curves, in cmd, with: {cmd}\nOr in PowerShell: {powershell}"
