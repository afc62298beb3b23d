"""Parses the command line. Nothing here imports torch, so that `--help` is instant."""

import argparse
import importlib
import sys
from collections.abc import Sequence

BAD_INPUT = 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchpenal",
        description="Train one model across agents that keep their own data and constraints.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    summary = "eight clinics on a ring each cap their loss on malignant cases"
    demo = commands.add_parser("demo", help=summary, description=f"A demonstration: {summary}.")
    demo.add_argument("--steps", type=int, default=2000, help="rounds (default: %(default)s)")
    demo.add_argument("--seed", type=int, default=0, help="deals the patients to the clinics")
    demo.add_argument("--device", default="cpu", help="such as cuda (default: %(default)s)")
    demo.add_argument("--out", default="runs/demo", help="for the log (default: %(default)s)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(argv)
    command = importlib.import_module(f"torchpenal.cli.{options.command}")
    try:
        return command.run(options)
    except (ValueError, OSError) as error:
        print(f"torchpenal {options.command}: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return 130
