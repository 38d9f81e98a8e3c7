"""The predictive check that every default fit runs, and what its warnings advise."""

import warnings

import numpy as np
import pytest

import countshrink as cs
from countshrink.checks.crowding import crowding, crowding_limit, find_groups


def warned(y, exposure=None, X=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cs.Model.from_arrays(y, exposure, X, **options).fit(draws=400, random_seed=1)
    return fit, " ".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def groups():
    rng = np.random.default_rng(1)
    exposure, high = rng.uniform(200, 900, 100), np.arange(100) >= 80
    return rng.poisson(exposure * np.where(high, 3, 1)), exposure, high


def test_groups_are_described_and_following_the_advice_ends_the_warning(groups):
    y, exposure, high = groups
    fit, text = warned(y, exposure)
    assert "2 groups: about 80% of the units at one rate, and 20% at 3 times that rate" in text
    assert "add it as a covariate" in text and not fit.check().passed
    fit, text = warned(y, exposure, high.astype(float))
    assert text == "" and fit.check().passed


def test_no_warning_advises_what_was_done(groups):
    y, exposure, _ = groups
    text = warned(y, exposure, np.arange(100.0) % 7)[1]
    assert "that the covariates do not explain" in text and "another covariate" in text
    assert "default" not in text


def test_censored_and_truncated_tables_are_checked(groups):
    y, exposure, _ = groups
    assert "2 groups" in warned(np.where(y < 250, "200-249", y)[y >= 200], exposure[y >= 200])[1]
    assert "2 groups" in warned(y[y >= 250], exposure[y >= 250], truncated=250)[1]


def test_a_misfit_without_groups_is_not_called_groups():
    text = warned(np.full(200, 12))[1]
    assert "differ from the data" in text and "groups" not in text and "default" not in text


@pytest.mark.parametrize("expected", [0.5, 5, 500])
def test_ordinary_data_get_no_warning(expected):
    rng = np.random.default_rng(2)
    y = rng.poisson(expected * rng.lognormal(0, 0.4, 400))
    assert warned(y)[1] == ""
    assert warned(np.where(y < 3, "<3", y))[1] == ""
    assert warned(y[y > 0], truncated=1)[1] == ""


@pytest.mark.parametrize("units", [20, 1000])
def test_uniform_values_seldom_pass_the_limit(units):
    passed = crowding(np.random.default_rng(1).random((4000, units))) > crowding_limit(units)
    assert passed.sum() <= 12  # One in a thousand expects 4.


def test_a_smooth_spread_is_one_group():
    rng = np.random.default_rng(1)
    assert all(len(find_groups(rng.normal(size=size))) == 1 for size in [30, 300, 1000] * 10)
    found = find_groups(np.repeat([0.0, 1, 4], [50, 30, 20]) + rng.normal(0, 0.05, 100))
    np.testing.assert_allclose(found, [(0.5, 0), (0.3, 1), (0.2, 4)], atol=0.05)
