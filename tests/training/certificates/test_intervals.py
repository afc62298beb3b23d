"""Each interval's coverage, counted exactly or on seeded draws from known populations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchpenal.training.certificates import intervals
from torchpenal.training.certificates.intervals import Mean


def moments(sums, counts=None):
    """The moments of samples along the last axis."""
    counts = np.ones_like(sums) if counts is None else counts
    powers = np.arange(4)
    terms = sums[..., None, None] ** powers[:, None] * counts[..., None, None] ** powers
    return (terms * (counts > 0)[..., None, None]).sum(-3)


def every_count(trials):
    """The moments of 0, 1, ... `trials` hits."""
    return moments((np.arange(trials) < np.arange(trials + 1)[:, None]).astype(float))


@given(st.integers(1, 200), st.floats(0, 1), st.sampled_from([0.2, 0.1, 0.01]))
def test_a_rate_has_scipys_exact_interval(trials, share, risk):
    hits = round(share * trials)
    found = intervals.of_rate(every_count(trials)[hits], risk)
    expected = stats.binomtest(hits, trials).proportion_ci(1 - 2 * risk, "exact")
    assert (found.low, found.high) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("risk", [0.1, 0.05, 0.01, 0.001])
@pytest.mark.parametrize("sizes", [(5, 5), (3, 150), (20, 150), (150, 20), (80, 80)])
def test_neither_end_of_a_gap_is_wrong_more_often_than_the_risk(sizes, risk):
    first, second = np.broadcast_arrays(every_count(sizes[0])[:, None], every_count(sizes[1]))
    found, worst = intervals.of_gap(first, second, risk), 0
    for gap in (-0.5, -0.2, -0.05, 0, 0.01, 0.05, 0.1, 0.2, 0.5):
        rates = np.linspace(max(0, -gap), min(1, 1 - gap), 60)[:, None]
        a = stats.binom.pmf(np.arange(sizes[0] + 1), sizes[0], np.clip(rates + gap, 0, 1))
        b = stats.binom.pmf(np.arange(sizes[1] + 1), sizes[1], rates)
        for is_wrong in (found.high < gap, found.low > gap):
            worst = max(worst, ((a @ is_wrong) * b).sum(1).max())
    assert 0.15 * risk < worst <= risk


def test_a_gap_on_many_samples_is_as_narrow_as_the_normal_interval():
    first, second = (moments((np.arange(20_000) < hits).astype(float)) for hits in (6000, 5000))
    found = intervals.of_gap(first, second, 0.1)
    margin = stats.norm.ppf(0.9) * np.sqrt((0.3 * 0.7 + 0.25 * 0.75) / 20_000)
    assert (found.high - 0.05, 0.05 - found.low) == pytest.approx((margin, margin), rel=0.02)


@pytest.mark.parametrize(
    ("population", "size", "most"),
    [
        (stats.norm(3), 12, 0.11),
        (stats.expon(), 30, 0.14),
        (stats.expon(), 300, 0.115),
        (stats.lognorm(1), 30, 0.18),
        (stats.lognorm(1), 300, 0.135),
    ],
)
def test_a_means_interval_is_wrong_about_as_often_as_the_risk(population, size, most):
    losses = population.rvs((3000, size), random_state=0)
    found = intervals.of_mean(Mean.of(moments(losses)), 0.1)
    assert 0.07 < (found.high < population.mean()).mean() < most
    assert (found.low > population.mean()).mean() < 0.11


@pytest.mark.parametrize("sequences", [5, 40, 200])
def test_tokens_that_err_together_are_not_taken_for_independent(sequences):
    random = np.random.default_rng(0)
    lengths = random.integers(0, 30, (3000, sequences))
    hits = random.binomial(lengths, random.beta(2, 0.5, lengths.shape))  # the true rate is 0.8
    found = intervals.of_rate(moments(hits.astype(float), lengths.astype(float)), 0.1)
    assert (found.low > 0.8).mean() < 0.13
    naive = stats.beta.ppf(0.1, hits.sum(1), (lengths - hits).sum(1) + 1)
    assert (naive > 0.8).mean() > 0.2


@pytest.mark.parametrize("images", [10, 20, 60])
def test_a_rare_image_that_is_wholly_missed_is_allowed_for(images):
    random = np.random.default_rng(0)
    hits = random.binomial(500, 0.995 * (random.random((3000, images)) > 0.03)).astype(float)
    found = intervals.of_rate(moments(hits, np.full_like(hits, 500)), 0.1)
    assert (found.low > 0.995 * 0.97).mean() < 0.1


@pytest.mark.parametrize("losses", [np.arange(9.0), np.full(100, 0.3), np.zeros(0)])
def test_a_mean_without_a_known_spread_is_unbounded(losses):
    found = intervals.of_mean(Mean.of(moments(losses)), 0.1)
    assert (found.low, found.high) == (-np.inf, np.inf)
