"""`torchpenal train`."""

import argparse
import sys
import textwrap
from typing import Any

import numpy as np

from torchpenal.cli.shell import (
    device_named,
    from_arguments,
    notify,
    printable,
    table,
    tensorboard_hint,
)
from torchpenal.files import locked
from torchpenal.tables.options import ReadOptions
from torchpenal.tables.training import folder, rates
from torchpenal.tables.training.bounds import Bound, parse
from torchpenal.tables.training.federation import Federation, build_federation
from torchpenal.tables.training.options import TrainOptions
from torchpenal.tables.training.results import save_results

NOT_MET = 3
_MOST_SHOWN = 40  # agents, or verdicts
_CERTIFYING_SHARE = 0.3  # of the rows, without --holdout


def _print_columns(data: Federation) -> None:
    print(table([("column", "what was done"), *data.encoding.describe()]))
    rows, positive = np.concatenate(data.train), ", ".join(data.positive)
    summary = (
        f"{len(data.names):,} agent{'s' * (len(data.names) > 1)} on {len(rows):,} rows. In "
        f"{int(data.y[rows].sum()):,} of them {data.target} is positive ({positive})."
    )
    print(f"\nTraining {printable(summary)}\n", flush=True)


def _print_progress(steps: int, round: int) -> None:
    if round and round % max(steps // 5, 1) == 0 and not sys.stderr.isatty():
        print(f"round {round:,} of {steps:,}", file=sys.stderr, flush=True)


def _rates_table(measured: dict[str, Any], bounds: list[Bound]) -> str:
    def row(name: str, entry: dict[str, Any]) -> list[str]:
        cells = [name, f"{entry['rows']:,}"]
        cells.append("-" if entry["accuracy"] is None else f"{entry['accuracy']:.3f}")
        for bound in bounds:
            rate, met = entry["rates"][bound.name], entry["met"][bound.name]
            verdict = {True: " met", False: " NOT MET", None: ""}[met]
            cells.append("no rows" if rate is None else f"{rate:.4f}{verdict}")
        return cells

    agents = list(enumerate(measured["agents"]))
    shown = sorted(sorted(agents, key=lambda item: not rates.fails(item[1]))[:_MOST_SHOWN])
    rows = [["agent", "rows", "accuracy", *map(str, bounds)]]
    rows += [row(entry["name"], entry) for _, entry in shown]
    text = table([*rows, row("all", measured["all"])])
    more = len(agents) - len(shown)
    return text + f"\n{more:,} more agents are in report.json." * bool(more)


def _verdicts_table(verdicts: list[dict[str, Any]], bounds: list[Bound]) -> str:
    rules = {bound.name: str(bound) for bound in bounds}
    has_gaps = any(verdict["groups"] for verdict in verdicts)

    def row(verdict: dict[str, Any]) -> list[str]:
        cells = [rules[verdict["constraint"]], verdict["agent"] or "all"]
        among = f" ({verdict['among']})" if verdict["among"] else ""
        cells += [" vs ".join(verdict["groups"] or ()) + among] * has_gaps
        if verdict["estimate"] is None:
            lack = "a group has no rows" if verdict["groups"] else "no rows"
            return [*cells, f"{verdict['rows']:,}", "-", "-", f"UNDECIDED, {lack}"]
        outcome = "holds" if verdict["outcome"] == "holds" else verdict["outcome"].upper()
        outcome += f", needs {verdict['more_rows']:,} more" if verdict["more_rows"] else ""
        interval = f"{verdict['low']:.4f} to {verdict['high']:.4f}"
        return [*cells, f"{verdict['rows']:,}", f"{verdict['estimate']:.4f}", interval, outcome]

    ranks = [("fails", "undecided", "holds").index(verdict["outcome"]) for verdict in verdicts]
    shown = sorted(np.argsort(ranks, kind="stable")[:_MOST_SHOWN])
    head = ["bound", "agent", *["groups"] * has_gaps, "counted", "estimate", "interval", "verdict"]
    text, more = table([head, *(row(verdicts[k]) for k in shown)]), len(verdicts) - len(shown)
    return text + f"\n{more:,} more verdicts are in report.json." * bool(more)


def _print_report(report: dict[str, Any], options: TrainOptions) -> None:
    for part, rows in (("train", "the training rows"), ("holdout", "the rows held out")):
        if part in report:
            has_verdicts = part == "holdout" and options.confidence  # "met" would mislead there
            figures = _rates_table(report[part], [] if has_verdicts else options.bounds)
            print(f"On {rows}, after {report['rounds']:,} rounds:\n{figures}\n")
    if report.get("verdicts"):
        figures = _verdicts_table(report["verdicts"], options.bounds)
        print(f"On new rows, as judged by those held out:\n{figures}\n")
    for sentence in [report["message"], *report["notes"]]:
        print(textwrap.fill(printable(sentence), 88, break_on_hyphens=False))
    print(f"The model and report.json are in {printable(str(options.out))}.")
    print(tensorboard_hint(options.out))


def run(arguments: argparse.Namespace) -> int:
    bounds = [parse(text) for text in arguments.constraint]
    reading = from_arguments(ReadOptions, arguments)
    network = "ring" if arguments.network is None else arguments.network
    holdout = arguments.holdout or (_CERTIFYING_SHARE if arguments.confidence else None)
    options = from_arguments(
        TrainOptions, arguments, bounds=bounds, reading=reading, network=network, holdout=holdout
    )
    folder.check_folder(options)
    data = build_federation(options, folder.encoding_version(options), notify)
    rates.check_measurable(data, options)

    from torchpenal.tables.training.trainer import Trainer  # Bad files need not wait for torch.

    trainer = Trainer(options, data, device_named(arguments.device), notify)
    with locked(options.out):
        folder.open_folder(options, data, notify)  # Only good input may touch an earlier run.
        _print_columns(data)
        if options.confidence:
            layers, rounds, certificate = trainer.certify(_print_progress)
            report = save_results(options, data, layers, rounds, certificate=certificate)
        else:
            layers, rounds = trainer.run(_print_progress)
            may_shift = rounds >= trainer.default_steps  # a shorter run needs more rounds instead
            report = save_results(options, data, layers, rounds, may_shift=may_shift)
    _print_report(report, options)
    return 0 if report["certified" if options.confidence else "feasible"] else NOT_MET
