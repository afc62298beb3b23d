"""What held-out samples show of each bound, and whether that makes a certificate."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, product
from typing import Any, Literal, NamedTuple

import numpy as np

from torchpenal.constraints.averages import Averages
from torchpenal.errors import agents_in_words, listing, number
from torchpenal.training.certificates.intervals import fewest_without_a_miss
from torchpenal.training.certificates.judge import Measurement, limits_of
from torchpenal.training.reports.results import ConstraintResult, Evaluation

DEFAULT_CONFIDENCE = 0.9
COLUMNS = ("holder", "samples", "estimate", "interval", "verdict")
"""The titles in a printed table, after that of the bound."""
_MOST_GROWTH, _BISECTIONS = 1e6, 16  # in the search for the samples that would decide
_FEW_FOR_A_MEAN = 200
_MOST_ROWS = 24  # in a printed table

Outcome = Literal["holds", "fails", "undecided"]
_WORDS = {"holds": "holds", "fails": "FAILS", "undecided": "UNDECIDED"}


class Verdict(NamedTuple):
    """What some samples show of one bound at one holder.

    Attributes:
        constraint: Its name.
        holder: The agent's number. None if the bound is pooled, or all holders share one set.
            A name such as `"test client 3"` for a client that took no part in training.
        part: The class, label or pair of groups, if the constraint bounds several.
        outcome: `"holds"` or `"fails"`, if that is shown at the confidence; or `"undecided"`.
        estimate: The rate, gap or mean loss on these samples. For a constraint of your own, its
            value; or, if it reads no data, its violation.
        low: The true value is at least this, at the confidence.
        high: The true value is at most this, at the confidence.
        lowest: The least value that the bound allows.
        highest: The greatest value that the bound allows.
        samples: How many samples count, such as the positives for a recall.
        more_samples: About how many more such samples would decide an undecided bound, if the
            estimate stayed as it is. None if that cannot be told.
        approximate: Whether the interval relies on a normal approximation.
    """

    constraint: str
    holder: int | str | None
    part: str
    outcome: Outcome
    estimate: float
    low: float
    high: float
    lowest: float
    highest: float
    samples: int
    more_samples: int | None = None
    approximate: bool = False


def checked_confidence(confidence: Any) -> float:
    """The user's `confidence`, as a float."""
    value = number("confidence", confidence, low=-math.inf)
    if not 0.5 < value < 1:
        raise ValueError(
            f"confidence is {confidence}. Give a number between 0.5 and 1, such as 0.9."
        )
    return value


def _growth_to_decide(measured: Measurement, risk: float) -> np.ndarray:
    """The factor on the samples at which each interval would leave out the limit, or else inf."""

    def decides(log_growth: np.ndarray) -> np.ndarray:
        found = measured.interval(risk, np.exp(log_growth))
        return measured.holds(found) | measured.fails(found)

    low = np.zeros(measured.samples.shape)
    high = low + math.log(_MOST_GROWTH)
    is_in_reach = decides(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = decides(middle)
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.where(is_in_reach, np.exp(high), np.inf)


def _sampled(
    measured: Measurement, risk: float, may_hold: np.ndarray | bool, has_holders: bool
) -> Iterator[Verdict]:
    """A measurement's verdicts. Only those that `may_hold` can be shown to."""
    found, samples, limits = measured.interval(risk), measured.samples, limits_of(measured.local)
    holds, fails = measured.holds(found), measured.fails(found)
    outcomes = np.select([holds & may_hold, fails], ["holds", "fails"], "undecided")
    more = np.full(samples.shape, np.inf)
    if (is_open := ~(holds | fails) & (samples > 0)).any():
        growth = _growth_to_decide(measured, risk)[is_open]
        more[is_open] = np.maximum(np.ceil(samples[is_open] * (growth - 1)), 1)
    holders = measured.holders if has_holders else [None]
    columns = (outcomes, *found, samples.round(), more, measured.is_approximate)
    rows = zip(
        product(holders, measured.parts), *(x.ravel().tolist() for x in columns), strict=True
    )
    for (holder, part), outcome, estimate, low, high, count, lack, is_approximate in rows:
        yield Verdict(
            measured.local.name,
            holder,
            part,
            outcome,
            estimate,
            low,
            high,
            *limits,
            int(count),
            int(lack) if lack < math.inf else None,
            is_approximate,
        )


def _exact(result: ConstraintResult, has_holders: bool) -> Iterator[Verdict]:
    """The verdicts on a constraint that reads no data, and so needs no samples."""
    holders = result.holders.tolist() if has_holders else [None]
    for holder, x in zip(holders, result.violations.tolist(), strict=False):
        outcome: Outcome = "holds" if x <= result.tolerance else "fails"
        yield Verdict(result.local.name, holder, "", outcome, x, x, x, 0.0, result.tolerance, 0)


def _why_in_doubt(result: ConstraintResult, measured: Measurement, risk: float) -> str | None:
    if result.unknown:
        return result.unknown
    if result.violations.isnan().any():
        return "its value is NaN on some samples"
    if options := listing([f"{option}=" for option in result.unstated]):
        return (
            f"its labels or the model's output could be read in two ways. Say which with {options}"
        )
    if not isinstance(result.local.constraint, Averages):
        estimate, low, high = measured.interval(risk)
        estimate, slack = estimate[measured.samples > 0], (high - low).max() / 4
        if len(estimate) and abs(estimate.max() - result.excess) > slack:
            return "it is not the mean that its over_batches says: parts of the samples disagree"
    return None


@dataclass
class Certificate:
    """The verdicts on one model, from one set of held-out samples.

    Attributes:
        uncertifiable: By a constraint's name, why it has no verdict.
        sampled: By name, the measurements of the constraints whose verdicts come from samples.
        notes: What else a reader of the verdicts should know.
    """

    confidence: float
    verdicts: list[Verdict] = field(default_factory=list)
    uncertifiable: dict[str, str] = field(default_factory=dict)
    sampled: dict[str, Measurement] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        evaluation: Evaluation,
        measurements: Mapping[str, Measurement | str],
        confidence: float,
        passes: Mapping[str, np.ndarray] | None = None,
    ) -> "Certificate":
        """The verdicts from an evaluation and the measurements on the same model and samples.

        If those samples chose the model, `passes` has the tests that every model before it passed.
        The others have used up their risk.
        """
        certificate, risk = cls(confidence), 1 - confidence
        for result in evaluation.results:
            name, measured = result.local.name, measurements.get(result.local.name)
            has_holders = not (result.is_one_set or result.local.constraint.pooled)
            if measured is None:
                certificate.verdicts += _exact(result, has_holders)
            elif isinstance(measured, str):
                certificate.uncertifiable[name] = measured
            elif doubt := _why_in_doubt(result, measured, risk):
                certificate.uncertifiable[name] = doubt
            else:
                certificate.sampled[name] = measured
                certificate.verdicts += _sampled(
                    measured, risk, passes is None or passes.get(name, False), has_holders
                )
        means = [m for m in certificate.sampled.values() if not m.is_rate]
        if few := [repr(m.local.name) for m in means if (m.samples < _FEW_FOR_A_MEAN).any()]:
            certificate.notes.append(
                f"On fewer than {_FEW_FOR_A_MEAN} samples, the interval of {listing(few)} may be "
                "far too low, since rare large losses go unseen."
            )
        if any(measured.are_nodes for measured in certificate.sampled.values()):
            certificate.notes.append(
                "The intervals treat a graph's nodes as independent, so they may be too narrow."
            )
        return certificate

    @property
    def is_granted(self) -> bool:
        return not self.uncertifiable and all(v.outcome == "holds" for v in self.verdicts)

    @property
    def level(self) -> str:
        return f"{100 * self.confidence:.10g}% confidence"

    def message(self) -> str:
        """Whether the model is certified; and if not, what stands in the way."""
        if self.is_granted and not self.sampled:
            return "Every constraint holds." if self.verdicts else "There are no constraints."
        if self.is_granted:
            rough = listing(
                [*dict.fromkeys(repr(v.constraint) for v in self.verdicts if v.approximate)]
            )
            caveat = f" For {rough}, that confidence is approximate." * bool(rough)
            return f"With {self.level}, every bound holds on new samples.{caveat}"
        causes = [
            *(f"{place} is shown to fail." for place, _ in self._with_outcome("fails")),
            *(
                f"{place} is undecided{self._lack(v)}."
                for place, v in self._with_outcome("undecided")
            ),
            *(f"{name!r} cannot be certified: {why}." for name, why in self.uncertifiable.items()),
        ]
        return " ".join([f"The model is not certified at {self.level}.", *causes])

    def _with_outcome(self, outcome: Outcome) -> Iterator[tuple[str, list[Verdict]]]:
        """Each constraint and its holders with that outcome, in words; and those verdicts."""
        chosen = (verdict for verdict in self.verdicts if verdict.outcome == outcome)
        for name, group in groupby(chosen, lambda verdict: verdict.constraint):
            verdicts = list(group)
            holders = sorted({v.holder for v in verdicts if v.holder is not None})
            yield repr(name) + f" at {agents_in_words(holders)}" * bool(holders), verdicts

    def _lack(self, verdicts: Sequence[Verdict]) -> str:
        """What some undecided verdicts on one constraint would need."""
        poorest, text = min(verdicts, key=lambda verdict: verdict.samples), ""
        if more := [v.more_samples for v in verdicts if v.more_samples is not None]:
            span = " to ".join(f"{n:,}" for n in sorted({min(more), max(more)}))
            text = f": about {span} more of the samples that it counts would decide it"
        elif poorest.samples and math.isinf(poorest.high):
            text = ": its samples are too few, or too alike, to show how much it varies"
        elif all(v.lowest <= v.low and v.high <= v.highest for v in verdicts):
            return (
                ": its interval does not count, since the tests in order did not reach this model"
            )
        measured = self.sampled[poorest.constraint]
        if measured.is_rate and not measured.is_gap:
            share = poorest.lowest if math.isinf(poorest.highest) else 1 - poorest.highest
            fewest = fewest_without_a_miss(share, 1 - self.confidence)
            if math.isinf(fewest):
                return ": no samples can show that a rate is perfect, so loosen the bound"
            if poorest.samples < fewest:
                text += (
                    f". Even with no error it takes {fewest:,.0f}, and it has {poorest.samples:,}"
                )
        if any(math.isnan(verdict.estimate) for verdict in verdicts):
            text += ". Leave out a holder, class or group that has no such samples"
        return text

    def rows(self) -> list[tuple[str, ...]]:
        """The verdicts that come from samples. Of many, it keeps those that hold least."""
        verdicts = [v for v in self.verdicts if v.constraint in self.sampled]
        by_room = sorted(range(len(verdicts)), key=lambda i: _room(verdicts[i]))
        rows = [_row(verdicts[i]) for i in sorted(by_room[:_MOST_ROWS])]
        if hidden := len(verdicts) - len(rows):
            rows.append((f"{hidden:,} more are in .verdicts", *[""] * len(COLUMNS)))
        return rows


def _room(verdict: Verdict) -> tuple[int, float]:
    room = min(
        np.nan_to_num([verdict.low - verdict.lowest, verdict.highest - verdict.high], nan=np.inf)
    )
    return ("fails", "undecided", "holds").index(verdict.outcome), room


def _row(verdict: Verdict) -> tuple[str, ...]:
    name, (lowest, highest) = verdict.constraint, (verdict.lowest, verdict.highest)
    name = name if name.isprintable() else repr(name)
    name += f" ({verdict.part})" * bool(verdict.part)
    bound = f">= {lowest:g}" if math.isinf(highest) else f"<= {highest:g}"
    return (
        f"{name} {bound if math.isinf(highest - lowest) else f'within {highest:g}'}",
        "all" if verdict.holder is None else f"agent {verdict.holder}",
        f"{verdict.samples:,}",
        "-" if math.isnan(verdict.estimate) else f"{verdict.estimate:#.3g}",
        f"{verdict.low:#.3g} to {verdict.high:#.3g}" + " (approx.)" * verdict.approximate,
        _WORDS[verdict.outcome]
        + (f", needs {verdict.more_samples:,} more" if verdict.more_samples else ""),
    )
