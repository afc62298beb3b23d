"""Confidence intervals for rates, gaps and means, from sums that add up over agents.

Samples are independent, but one may hold many entries, such as tokens. Each gives a sum `s` and a
count `n` of entries. An average is `sum(s) / sum(n)`, and `moments[..., a, b]` is `sum(s^a n^b)`
over the samples that have entries. Each end of an interval is wrong with probability `risk`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri, stdtrit

POWERS = 4
"""The length of the last two axes of `moments`."""
FEWEST = 10
"""The independent samples, or blocks of them, below which a spread is not estimated."""
_ANGLES = np.linspace(0, np.pi / 2, 9)


class Interval(NamedTuple):
    """An estimate and its confidence limits. The estimate is NaN where there are no samples."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Mean(NamedTuple):
    """An average, the variance and the third cumulant of its error, and its independent samples."""

    estimate: np.ndarray
    variance: np.ndarray
    cumulant: np.ndarray
    samples: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, m: np.ndarray) -> "Mean":
        """The average that some `moments` describe, by the delta method for a ratio."""
        count, samples = m[..., 0, 1], m[..., 0, 0]
        r = m[..., 1, 0] / count
        squares = m[..., 2, 0] - 2 * r * m[..., 1, 1] + r**2 * m[..., 0, 2]
        squares = np.where(squares <= 1e-12 * m[..., 2, 0], 0, squares)  # what rounding leaves
        cubes = m[..., 3, 0] - 3 * r * m[..., 2, 1] + 3 * r**2 * m[..., 1, 2] - r**3 * m[..., 0, 3]
        return cls(r, squares / count**2 * samples / (samples - 1), cubes / count**3, samples)

    def over_first_axis(self) -> "Mean":
        """The plain mean of independent averages. The axis stays, with length 1."""
        size = len(self.estimate)
        parts = [field.sum(0, keepdims=True) for field in self]
        return Mean(parts[0] / size, parts[1] / size**2, parts[2] / size**3, parts[3])


def are_single(m: np.ndarray) -> np.ndarray:
    """Whether no sample has more than one entry, so that a rate's count is binomial."""
    return m[..., 0, 2] <= m[..., 0, 1]


@np.errstate(all="ignore")
def _trials(m: np.ndarray, risk: float) -> tuple[np.ndarray, np.ndarray]:
    """A rate, and its independent trials.

    Where samples have several entries, those are as many as would give the same variance (Korn and
    Graubard, 1998), which is approximate. That variance allows for a rare kind of sample that has
    not been seen, in which every entry is wrong.
    """
    count, mean = m[..., 0, 1], Mean.of(m)
    rate, as_one = mean.estimate, count**2 / m[..., 0, 2]  # as if a sample's entries all agreed
    shrinkage = (ndtri(risk) / stdtrit(mean.samples - 1, risk)) ** 2
    unseen = (np.log(risk) / ndtri(risk) / as_one) ** 2
    effective = np.clip(rate * (1 - rate) / (mean.variance + unseen) * shrinkage, as_one, count)
    effective = np.where(mean.samples >= FEWEST, effective, as_one)
    return rate, np.where(are_single(m), count, effective)


def _clopper_pearson(rate: np.ndarray, trials: np.ndarray, risk: Any) -> Interval:
    hits, misses = rate * trials, (1 - rate) * trials
    low = np.where(hits > 0, betaincinv(hits, misses + 1, risk), 0)
    high = np.where(misses > 0, betaincinv(hits + 1, misses, 1 - risk), 1)
    return Interval(rate, low, high)


def of_rate(m: np.ndarray, risk: float) -> Interval:
    """Clopper and Pearson's exact interval."""
    return _clopper_pearson(*_trials(m, risk), risk)


def of_gap(first: np.ndarray, second: np.ndarray, risk: float) -> Interval:
    """The interval for the difference of two rates, from the exact limits of each.

    The two share the risk: their normal scores are `z cos(t)` and `z sin(t)`, and the worst `t`
    counts. For large counts, this adds their margins in quadrature.
    """
    risks = ndtr(ndtri(risk) * np.cos(_ANGLES)).reshape(-1, *[1] * (first.ndim - 2))
    a = _clopper_pearson(*_trials(first, risk), risks)
    b = _clopper_pearson(*_trials(second, risk), risks[::-1])
    return Interval(a.estimate - b.estimate, (a.low - b.high).min(0), (a.high - b.low).max(0))


@np.errstate(all="ignore")
def of_mean(mean: Mean, risk: float) -> Interval:
    """Student's interval with Hall's (1992) correction, since losses are skewed.

    It is approximate. Without an estimate of the spread, it is unbounded.
    """
    error = np.sqrt(mean.variance)
    skew = mean.cumulant / error**3

    def limit(t: np.ndarray) -> np.ndarray:
        root = np.cbrt(1 + skew * (t - skew / 6))
        return mean.estimate - error * 3 * (t - skew / 6) / (root**2 + root + 1)

    t = stdtrit(mean.samples - 1, 1 - risk)
    is_known = (mean.samples >= FEWEST) & (error > 0) & np.isfinite(skew)
    # A few samples estimate the skew poorly, so it only ever widens the interval.
    low = np.minimum(limit(t), mean.estimate - t * error)
    high = np.maximum(limit(-t), mean.estimate + t * error)
    return Interval(
        mean.estimate, np.where(is_known, low, -np.inf), np.where(is_known, high, np.inf)
    )


def fewest_without_a_miss(rate: float, risk: float) -> float:
    """The samples that show a rate to be at least `rate`, if every one of them is a hit."""
    return np.inf if rate >= 1 else 0 if rate <= 0 else np.ceil(np.log(risk) / np.log(rate))
