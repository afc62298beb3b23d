"""What the commands share: the device option, and the hint that opens TensorBoard."""

import shlex
import shutil
import sys
from pathlib import Path

import torch


def device_named(name: str) -> torch.device:
    """The device, once it is known to work."""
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
