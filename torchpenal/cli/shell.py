"""What the commands share: notices, tables, options, and the hint that opens TensorBoard."""

import argparse
import dataclasses
import functools
import shlex
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch

    from torchpenal.cli.tables import ReadOptions


def printable(text: str) -> str:
    """Text from users' files must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


@functools.cache  # so that each is said once
def notify(text: str, prefix: str = "note") -> None:
    print(f"{prefix}: {printable(text)}", file=sys.stderr, flush=True)


def table(rows: Iterable[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [min(max(map(len, column)), 40) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def resume_hint(options: argparse.Namespace) -> str:
    return "--resume" + " in place of --overwrite" * options.overwrite


def read_options(options: argparse.Namespace) -> "ReadOptions":
    from torchpenal.cli.tables import ReadOptions

    return ReadOptions(
        **{f.name: getattr(options, f.name) for f in dataclasses.fields(ReadOptions)}
    )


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


def tensorboard_command(log_dir: Path | None) -> str:
    """A command that works whether or not the environment is activated."""
    beside_python = Path(sys.executable).with_name("tensorboard")
    program = ["tensorboard"]
    if not beside_python.exists():
        program = [sys.executable, "-m", "tensorboard.main"]
    elif shutil.which("tensorboard") != str(beside_python):
        below_here = beside_python.is_relative_to(Path.cwd())
        program = [str(beside_python.relative_to(Path.cwd()) if below_here else beside_python)]
    return shlex.join([*program, "--logdir", str(log_dir)])
