"""The calibrated list's short cuts for ranges of counts."""

import numpy as np
import pytest
from scipy import stats

from countshrink.calibration import ranges
from countshrink.calibration.evidence import Evidence

LOWER = np.array([0, 1, 3, 4, 4, 10, 100, 100, 5000, 30.0])
UPPER = np.array([4, 9, 40, 4, 9, 11, 150, 1000, 5003, np.inf])
MEANS = np.geomspace(0.1, 1e4, 161)[:, None] * np.ones(len(LOWER))


def exact(counts):
    above = counts.sf(LOWER - 1) - counts.sf(UPPER)
    return np.where(MEANS > UPPER, counts.cdf(UPPER) - counts.cdf(LOWER - 1), above)


@pytest.mark.parametrize("shape", [0.3, 4, 30, 1e4])
def test_a_negative_binomials_range_has_its_chance(shape):
    wanted = exact(stats.nbinom(shape, shape / (shape + MEANS)))
    found = ranges.range_chance(LOWER, UPPER, np.full(MEANS.shape, shape), MEANS / shape)
    assert found == pytest.approx(wanted, rel=0.025, abs=1e-12)
    assert found == pytest.approx(wanted, abs=1e-3)


def test_so_has_a_poissons_even_far_out():
    found = ranges.poisson_range_chance(LOWER, UPPER, MEANS)
    assert found == pytest.approx(exact(stats.poisson(MEANS)), rel=0.025, abs=1e-12)
    assert found[-40, 6] == pytest.approx(stats.poisson.cdf(150, MEANS[-40, 0]), rel=0.025, abs=0)


def test_ranges_are_pooled_only_with_others_that_say_the_same():
    lower = np.array([400, 401, 400, 400, 1, 1, 2.0])
    upper = np.array([500, 501, 400, 900, 4, 4, 4.0])
    place = Evidence.of(lower, upper, np.full(7, 450.0)).pooled()[1]
    assert place[0] == place[1] and place[4] == place[5]
    assert len(set(place)) == 5
