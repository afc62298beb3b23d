"""Parses the command line. Nothing here imports torch, so that `--help` is instant."""

import argparse
import errno
import importlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from torchpenal import __version__
from torchpenal.cli.shell import escape_output, notify
from torchpenal.errors import DivergenceError
from torchpenal.tables.training.bounds import SYNTAX
from torchpenal.tables.training.options import resume_hint

FAILED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def _integer(low: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.strip().isdecimal() or not low <= int(text) < 2**32:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {low}")
        return int(text)

    return parse


def _number(is_allowed: Callable[[float], bool], expected: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        with suppress(ValueError):
            if is_allowed(float(text)):
                return float(text)
        raise argparse.ArgumentTypeError(f"{text!r} is not {expected}")

    return parse


_share = _number(lambda x: 0 < x < 1, "a share between 0 and 1, such as 0.2")
_participation = _number(lambda x: 0 < x <= 1, "a share above 0 and up to 1, such as 0.5")
_confidence = _number(lambda x: 0.5 < x < 1, "a level above 0.5 and below 1. For 90%, give 0.9")


def _widths(text: str) -> list[int]:
    return [_integer(1)(part) for part in text.split(",")]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _add_run_options(add: Callable[..., object], out: str) -> None:
    add("--seed", type=_integer(0), default=0, metavar="N", help="seeds all draws (default: 0)")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add("--out", type=Path, default=out, metavar="DIR", help=f"the folder (default: {out})")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading files (detected where a file shows it)").add_argument
    add("--columns", type=_names, metavar="A,B,...", help="names for files without a header")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--separator", metavar="CHARACTER", help="between the columns")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy"], help="for dates such as 01/02/2024")
    add("--sheet", metavar="NAME", help="the sheet of an xlsx file")


def _add_train(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Exit status: 0 if the constraints hold on the training rows, 3 if they do not, 2 for bad "
        "input. With --confidence: 0 only if they are certified for new rows, and 3 if not."
    )
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="one table per agent")
    add = parser.add_argument_group("the task").add_argument
    add("--target", required=True, metavar="COLUMN", help="the column to predict")
    add("--positive", metavar="A,B,...", help="its positive values (default: 1, yes or true)")
    add("--ignore", action="append", default=[], metavar="A,B,...", help="columns to leave out")
    about = "columns to read as categories, such as codes"
    add("--categorical", action="append", default=[], metavar="A,B,...", help=about)
    about = f"any of {SYNTAX}. For the pairings of several columns, write (A,B)"
    add("--constraint", action="append", default=[], metavar='"RULE"', help=about)
    add("--pooled", action="store_true", help="bound the rates over all rows, not at each agent")
    about = "certify the bounds for new rows at this level, such as 0.9, by the rows held out"
    add("--confidence", type=_confidence, metavar="LEVEL", help=about)
    about = "keep this share of rows out of training (default: none, or 0.3 with --confidence)"
    add("--holdout", type=_share, metavar="SHARE", help=about)
    group = parser.add_argument_group("the agents")
    add = group.add_mutually_exclusive_group().add_argument
    add("--agents", type=_integer(1), metavar="N", help="split one file's rows among N agents")
    add("--agent-column", metavar="COLUMN", help="split one file by this column's values")
    about = "a topology, such as complete or star, or a network file (default: ring)"
    add = group.add_mutually_exclusive_group().add_argument
    add("--network", metavar="NAME", help=about)
    add("--server", action="store_true", help="talk only to a coordinator, which holds no data")
    add = group.add_argument
    about = "the share of agents that is drawn for each exchange (default: 1)"
    add("--participation", type=_participation, default=1.0, metavar="SHARE", help=about)
    about = "exchange after every K-th round (default: 1)"
    add("--local-steps", type=_integer(1), default=1, metavar="K", help=about)
    add = parser.add_argument_group("the run").add_argument
    add("--hidden", type=_widths, default=[], metavar="N,...", help="layers (default: linear)")
    add("--steps", type=_integer(1), metavar="N", help="rounds (default: chosen from the data)")
    _add_run_options(add, "runs/train")
    add("--resume", action="store_true", help="go on with the run in --out")
    add("--overwrite", action="store_true", help="replace the run in --out")
    _add_reading(parser)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchpenal",
        description="Train one model across agents that keep their own data and constraints.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Without abbreviations, a later flag cannot break a script that works today.
        description = summary[0].upper() + summary[1:] + "."
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    _add_train(command("train", "train a classifier on tables, with bounds on its rates"))
    predict = command("predict", "write a trained model's predictions as CSV")
    predict.add_argument("folder", type=Path, metavar="DIR", help="the --out of train")
    predict.add_argument("file", type=Path, metavar="FILE", help="the table to predict")
    _add_reading(predict)
    demo = command("demo", "eight clinics on a ring each cap their loss on malignant cases")
    demo.add_argument("--steps", type=_integer(0), default=1000, help="rounds (default: 1000)")
    _add_run_options(demo.add_argument, "runs/demo")
    return parser


def _on_thread_error(failure: threading.ExceptHookArgs) -> None:
    """Hide the traceback of TensorBoard's thread on a full disk, which `fit` reports itself."""
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    escape_output()
    options = _parser().parse_args(argv)
    name = f"torchpenal {options.command}"
    training = options.command == "train"
    going_on = f" To go on, give {resume_hint(options.overwrite)}." if training else ""
    notify.cache_clear()
    hook, threading.excepthook = threading.excepthook, _on_thread_error
    try:
        command = importlib.import_module(f"torchpenal.cli.{options.command}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: notify(str(message))
            status = command.run(options)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0 if options.command == "predict" else BROKEN_PIPE  # train's 0 is a verdict
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        on_disk = error.errno in _DISK_FAULTS
        advice = f" Free some space.{going_on}" * on_disk
        notify(f"{where}{error.strerror or str(error).rstrip('.')}.{advice}", name)
        return FAILED if on_disk else BAD_INPUT
    except (ValueError, DivergenceError) as error:
        notify(str(error), name)
        return BAD_INPUT if isinstance(error, ValueError) else FAILED
    except KeyboardInterrupt:
        notify(f"interrupted.{going_on}", name)
        return INTERRUPTED
    finally:
        threading.excepthook = hook
