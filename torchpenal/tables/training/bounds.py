"""The rules given to `--constraint`."""

import re
from dataclasses import dataclass
from fractions import Fraction

_DIRECTIONS = {"recall": ">=", "false_positive_rate": "<="}
_BY_GROUP = ("demographic_parity", "equal_opportunity", "equalized_odds")
SYNTAX = (
    "'recall>=X', 'false_positive_rate<=X', 'demographic_parity(COLUMN)<=X', "
    "'equal_opportunity(COLUMN)<=X' and 'equalized_odds(COLUMN)<=X'"
)
_RULE = re.compile(r"(\w+) ?(?:\((.+)\))? ?(<=|>=) ?(\d{0,9}[.,]?\d{1,18}) ?(%?)")


@dataclass(frozen=True)
class Bound:
    """A limit on a rate, or on its gap between groups."""

    rate: str  # a function of tp.constraints
    column: str | None  # holds the groups; or several with commas, whose pairings are the groups
    limit: Fraction

    @property
    def name(self) -> str:
        return self.rate if self.column is None else f"{self.rate}({self.column})"

    @property
    def is_minimum(self) -> bool:
        return _DIRECTIONS.get(self.rate) == ">="

    def holds(self, value: Fraction) -> bool:
        return value >= self.limit if self.is_minimum else value <= self.limit

    def __str__(self) -> str:
        return f"{self.name}{'>=' if self.is_minimum else '<='}{float(self.limit):g}"


def parse(text: str) -> Bound:
    """The bound that a rule such as `recall>=0.9` states."""
    match = _RULE.fullmatch(" ".join(text.replace("≥", ">=").replace("≤", "<=").split()))
    if not match or match[1].lower() not in (*_DIRECTIONS, *_BY_GROUP):
        quoted = {*"<>"} & {*text}
        quotes = "" if quoted else " Put it in double quotes, or the shell takes the > or <."
        raise ValueError(f"--constraint {text!r} is not one of {SYNTAX}.{quotes}")
    rate, column = match[1].lower(), match[2] and match[2].strip()
    limit = Fraction(match[4].replace(",", ".")) / (100 if match[5] else 1)
    direction = _DIRECTIONS.get(rate, "<=")
    if match[3] != direction or bool(column) != (rate in _BY_GROUP) or limit > 1:
        form = f"{rate}{'(COLUMN)' * (rate in _BY_GROUP)}{direction}X"
        raise ValueError(f"--constraint {text!r} must have the form '{form}', with X from 0 to 1.")
    return Bound(rate, column, limit)
