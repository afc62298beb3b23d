"""The certificate of `--confidence`, in the names of the tables and the terms of the command."""

import math
import re
from typing import TYPE_CHECKING, Any

from torchpenal.errors import agents_in_words
from torchpenal.tables.training.bounds import Bound
from torchpenal.tables.training.federation import Federation
from torchpenal.tables.training.options import TrainOptions

if TYPE_CHECKING:
    from torchpenal.training.certificates.verdicts import Verdict
    from torchpenal.training.report import Report

Entry = dict[str, Any]  # a verdict, as `report.json` holds it

_PAIR = re.compile(r"group (\d+) - (\d+)")
_OF_USE = re.compile("overfit|were moved|in validation_data")  # among the notes of `fit`
_COUNTED = {"recall": "positive rows", "false_positive_rate": "negative rows"}


def _without_advice(text: str) -> str:
    """The first sentence of a text from `fit`, as the others say what to write in Python."""
    text = text.split(". ")[0].rstrip(".").replace("samples in validation_data", "rows held out")
    advice = "repeat a training row, which flatters the model: drop duplicate rows"
    return text.replace("are also training samples", advice)


def _entry(verdict: "Verdict", bound: Bound, data: Federation) -> Entry:
    groups = among = None
    if bound.column and (pair := _PAIR.search(verdict.part)):
        groups = [data.group_names[bound.column][int(group)] for group in pair.groups()]
    if bound.rate == "equalized_odds":
        among = "positives" if "recall" in verdict.part else "negatives"
    return {
        "constraint": bound.name,
        "agent": None if verdict.holder is None else data.names[int(verdict.holder)],
        "groups": groups,
        "among": among,
        "outcome": verdict.outcome,
        "estimate": None if math.isnan(verdict.estimate) else verdict.estimate,
        "low": verdict.low,
        "high": verdict.high,
        "rows": verdict.samples,
        "more_rows": verdict.more_samples,
    }


def _state(bound: Bound, entry: Entry) -> str:
    """Why a bound is not shown to hold, as the end of a sentence."""
    if entry["outcome"] == "fails":
        return "is shown to fail"
    if entry["estimate"] is None:
        lacking = "rows of some group" if bound.column else _COUNTED[bound.rate]
        return f"is undecided: it has no held-out {lacking} to count"
    if bound.limit == bound.is_minimum:
        return "is undecided: no number of rows can show that a rate or a gap is perfect"
    lowest, highest = (bound.limit, 1) if bound.is_minimum else (-bound.limit, bound.limit)
    if lowest <= entry["low"] and entry["high"] <= highest:
        return "is undecided: its interval is inside, but a safer model, tested first, fell short"
    return "is undecided"


class Certificate:
    """What the held-out rows show of the saved model.

    Args:
        delivered: The report of `fit`, which knows the tests that chose the model.
        saved: The report on the saved model's own predictions, which gives the figures. A bound
            holds only if it does in both.
        tries: At how many rounds the run has been judged.
    """

    def __init__(
        self,
        options: TrainOptions,
        data: Federation,
        delivered: "Report",
        saved: "Report",
        tries: int,
    ) -> None:
        assert options.confidence and delivered.validation
        self._options, self._level = options, f"{100 * options.confidence:.10g}% confidence"
        self.certified = bool(delivered.certified and saved.certified)
        faults = {**saved.uncertifiable, **delivered.uncertifiable}
        self.uncertifiable = {name: _without_advice(why) for name, why in faults.items()}
        bounds = {bound.name: bound for bound in options.bounds}
        passed = {
            (v.constraint, v.holder, v.part) for v in delivered.verdicts if v.outcome == "holds"
        }
        self.verdicts: list[Entry] = []
        for v in saved.verdicts:
            if v.outcome == "holds" and (v.constraint, v.holder, v.part) not in passed:
                v = v._replace(outcome="undecided")
            if v.constraint not in faults:
                self.verdicts.append(_entry(v, bounds[v.constraint], data))
        notes = filter(_OF_USE.search, (*delivered.notes, *delivered.validation.notes))
        self.notes = [f"{_without_advice(note)}." for note in notes]
        if tries > 1:
            self.notes.append(
                f"The same held-out rows have now given {tries} verdicts on this run, so the "
                f"chance of a wrong certificate may be {tries} times what --confidence says."
            )

    def to_dict(self) -> dict[str, Any]:
        """Its keys in `report.json`."""
        return {
            "certified": self.certified,
            "confidence": self._options.confidence,
            "verdicts": self.verdicts,
            "uncertifiable": self.uncertifiable,
        }

    def message(self) -> str:
        """Whether the model is certified; and if not, why, and what would help."""
        options = self._options
        if self.certified:
            return f"Certified: with {self._level}, every bound holds on new rows like these."
        causes = [cause for bound in options.bounds for cause in self._causes(bound)]
        causes += [f"{name} cannot be judged: {why}." for name, why in self.uncertifiable.items()]
        pooling = " or --pooled" * (len({entry["agent"] for entry in self.verdicts}) > 1)
        advice = (
            f"It takes more rows or better columns, or else looser bounds{pooling}. "
            "Each further try on the same rows adds to the chance of a wrong certificate."
        )
        return " ".join([f"The model is NOT certified at {self._level}.", *causes, advice])

    def _causes(self, bound: Bound) -> list[str]:
        """A sentence for each way in which a bound is not shown to hold."""
        states: dict[str, list[Entry]] = {}
        for entry in self.verdicts:
            if entry["constraint"] == bound.name and entry["outcome"] != "holds":
                states.setdefault(_state(bound, entry), []).append(entry)
        causes = []
        for state, entries in states.items():
            agents = [*dict.fromkeys(repr(entry["agent"]) for entry in entries)]
            where = "Over all rows" if self._options.pooled else f"At {agents_in_words(agents)}"
            more = [entry["more_rows"] for entry in entries if entry["more_rows"]]
            if more and state == "is undecided":
                span = " to ".join(f"{count:,}" for count in sorted({min(more), max(more)}))
                counted = _COUNTED.get(bound.rate, "rows that it counts")
                state += f": about {span} more held-out {counted} would decide it"
            causes.append(f"{where}, {bound} {state}.")
        return causes
