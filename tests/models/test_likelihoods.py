"""Each of a likelihood's answers, against sums over SciPy's probabilities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from countshrink.models.likelihoods.poisson import POISSON

COUNTS = np.arange(400.0)
MEANS = np.array([0.05, 3.0, 40.0])
CHANCES = stats.poisson.pmf(COUNTS[:, None], MEANS)
RANGES = [(0, 4), (1, 9), (30, 60), (7, np.inf)]


def inside(lower, upper):
    return CHANCES * ((lower <= COUNTS) & (upper >= COUNTS))[:, None]


def test_the_chance_of_a_count():
    logs = POISSON.log_chance(COUNTS[:50, None], MEANS)
    assert_allclose(np.exp(logs), CHANCES[:50], rtol=1e-10)
    best = stats.poisson.logpmf(COUNTS[:50, None], COUNTS[:50, None])
    assert_allclose(POISSON.log_chance_over_best(COUNTS[:50, None], MEANS), logs - best, atol=1e-10)


@pytest.mark.parametrize(("lower", "upper"), RANGES)
def test_a_range(lower, upper):
    ends, chances = (np.full(3, float(lower)), np.full(3, float(upper))), inside(lower, upper)
    assert_allclose(POISSON.range_chance(*ends, MEANS), chances.sum(0), rtol=1e-9)
    assert_allclose(POISSON.expected_counts(*ends, MEANS), COUNTS @ chances / chances.sum(0))


@pytest.mark.parametrize("truncated", [0, 3])
def test_the_exact_tests(truncated):
    six, listed = np.array(6.0), inside(truncated, np.inf).sum(0)
    for direction, tail in (("high", inside(6, np.inf)), ("low", inside(truncated, 6))):
        found = POISSON.p_values(six, six, MEANS, truncated, direction)
        assert_allclose(found, tail.sum(0) / listed, rtol=1e-6, atol=1e-14)


def test_confidence_limits_are_where_the_tests_reject():
    lower, upper = POISSON.confidence_limits(np.array(6.0), np.array(6.0), np.array([0.05, 0.95]))
    assert_allclose([stats.poisson.sf(5, lower), stats.poisson.cdf(6, upper)], 0.05)


def test_draws_within_a_range():
    draws = POISSON.draw_within(np.random.default_rng(0), np.full(4000, 3.0), 2.0, 5.0)
    chances = CHANCES[2:6, 1] / CHANCES[2:6, 1].sum()
    assert stats.chisquare(np.bincount(draws.astype(int))[2:], 4000 * chances).pvalue > 0.01
