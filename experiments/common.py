"""What every experiment shares: its options, its output folder and the look of its figures.

An experiment is a module of this package with a `main(argv=None)`, run as
`python -m experiments.NAME`. It uses torchpenal's public API alone, prints what it measured, and
leaves a figure and TensorBoard logs under `--out`:

    def main(argv=None):
        options = common.parse(common.parser("name", __doc__), argv)
        report = tp.fit(..., steps=20 if options.tiny else 2000, log_dir=options.out / "exact")
        figure, axes = common.subplots()
        common.save_figure(figure, options, "name")
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import torch
from matplotlib.figure import Figure

matplotlib.use("Agg")  # figures go to files, so no display is needed

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
STYLE: Any = {
    "axes.prop_cycle": matplotlib.cycler(color=COLORS),
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "grid.alpha": 0.3,
    "legend.frameon": False,
    "lines.markersize": 5,
    "savefig.dpi": 130,
}


def parser(name: str, description: str | None, *, data: str = "") -> argparse.ArgumentParser:
    """The common options, to which an experiment may add its own.

    Args:
        name: The experiment's module.
        description: For `--help`.
        data: If it reads outside files: what they are and where to get them. This adds `--data`.
    """
    result = argparse.ArgumentParser(prog=f"python -m experiments.{name}", description=description)
    add = result.add_argument
    add("--seed", type=_seed, default=0, help="seeds everything random (default: 0)")
    add("--device", type=_device, default="cpu", help="where to train (default: cpu)")
    add("--out", type=Path, default=Path("runs", name), help="the folder (default: %(default)s)")
    add("--tiny", action="store_true", help="a trial of a few seconds, whose numbers mean nothing")
    if data:
        add("--data", type=Path, metavar="PATH", help=data.replace("%", "%%"))
        result.set_defaults(data_source=data)
    return result


def parse(
    parser: argparse.ArgumentParser,
    argv: Sequence[str] | None,
    *,
    synthetic: Callable[[Path, int], Path] | None = None,
) -> argparse.Namespace:
    """Read the options, seed torch and make the output folder.

    Args:
        parser: From `parser`.
        argv: The arguments. None means the command line's.
        synthetic: Under `--tiny` without `--data`, `synthetic(folder, seed)` writes small made-up
            files in the real ones' format, and returns the path to use as `options.data`.
    """
    options = parser.parse_args(argv)
    needs_data = "data_source" in options and options.data is None
    if needs_data and not (options.tiny and synthetic):
        parser.error(f"give --data PATH: {options.data_source}")
    if "data_source" in options and not needs_data and not options.data.exists():
        parser.error(f"{options.data} does not exist. Give --data PATH: {options.data_source}")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out} ({error.strerror}). Change --out.")
    if needs_data and synthetic:
        folder = options.out / "synthetic"
        folder.mkdir(exist_ok=True)
        options.data = synthetic(folder, options.seed)
        print(f"Using made-up data in {options.data}.")
    torch.manual_seed(options.seed)
    return options


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**32 - 1")
    return int(text)


def _device(text: str) -> torch.device:
    try:
        return torch.empty(0, device=text).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not available here; try cpu") from error


def subplots(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure and its axes in the common style. The options are `Figure.subplots`'s."""
    matplotlib.rcParams.update(STYLE)
    figure = Figure(figsize=(2 + 4 * columns, 0.8 + 3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save_figure(figure: Figure, options: argparse.Namespace, name: str) -> Path:
    """Write `name.png` in the output folder, and say so."""
    path = options.out / f"{name}.png"
    figure.savefig(path)
    print(f"Figure: {path}")
    return path
