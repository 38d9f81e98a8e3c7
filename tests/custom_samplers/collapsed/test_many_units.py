"""Very many units with covariates: the lattices give what the units themselves do."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import countshrink as cs
from countshrink.common.threads import in_turn
from countshrink.custom_samplers.collapsed import likelihood, search
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.decisions import forecast
from countshrink.models.hierarchy import resolve
from countshrink.models.observations import Observations

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
COEF = np.array([0.3, -0.4, 0.2, 1.0])


def simulate(size, typical=4.0):
    """The covariates are normal, binary, skewed, and 1 for only six units."""
    rng = np.random.default_rng(0)
    X = [rng.normal(50, 1, size), rng.random(size) < 0.3, rng.lognormal(0, 0.5, size)]
    X = np.column_stack([*X, np.arange(size) < 6])
    exposure = rng.lognormal(0, 1, size)
    rate = typical * rng.gamma(4, 0.25, size) * np.exp((X - X.mean(0)) @ COEF)
    return rng.poisson(rate * exposure).astype(float), exposure, X


@pytest.mark.parametrize("kind", ["small", "large", "censored", "truncated"])
def test_the_series_follows_the_coefficients(kind, monkeypatch):
    y, exposure, X = simulate(30_000, 300 if kind == "large" else 4)
    data = Observations(y, y, exposure, X)
    if kind == "censored":
        data = Observations(y * (y > 4), np.maximum(y, 4), exposure, X)
    if kind == "truncated":
        data = Observations(y, y, exposure, X, 2)[y >= 2]
    hierarchy, exact = resolve(cs.IGEH(), "default", data), likelihood.WeightedSum(data)
    # These spread twice as widely as a posterior of large counts. The last is far off.
    coef = COEF + np.random.default_rng(1).normal(0, [0.006, 0.012, 0.01, 0.5], (8, 4))
    coef[-1, 0] += 1
    theta = {"alpha": np.full(8, 5.0), "gamma": np.full(8, 20.0), "w": np.full(8, 0.02)}
    theta |= {"coef": coef, "beta": np.exp(coef @ X.mean(0)) / (60 if kind == "large" else 0.8)}

    def error():
        lattice = likelihood.OnLattice(data, 0.0625, [COEF], exact)
        assert lattice.work < exact.work / 2
        return np.abs(lattice(hierarchy, theta) - exact(hierarchy, theta)).max()

    assert error() < 0.01
    for fault in (("_HIGH_LEVERAGE", np.inf), ("combinations_with_replacement", combinations)):
        with monkeypatch.context() as broken:
            broken.setattr(likelihood, *fault)
            assert error() > 0.01


def test_the_bulks_slope_is_found_beside_a_group_with_another(monkeypatch):
    rng = np.random.default_rng(2)
    x, second = rng.normal(size=20_000), rng.random(20_000) < 0.2
    rate = np.exp(np.where(second, -1 - 0.5 * x, 3 + 0.5 * x)) * rng.gamma(20, 0.05, len(x))
    y = rng.poisson(rate).astype(float)
    data = Observations(y, y, np.ones(len(y)), x[:, None])

    def top(on_lattice):
        target = Target(resolve(cs.IGEH(), "default", data), data, in_turn)
        peaks, exact = search.search(target, data)
        assert (target.likelihood is not exact) == on_lattice
        best = max((mode for peak in peaks for mode in peak), key=lambda mode: mode.log_posterior)
        assert target.theta(best.mean[None])[0]["coef"][0, 0] == pytest.approx(0.5, abs=0.02)
        return target(best.mean[None], exact)[0]

    found = top(True)
    monkeypatch.setattr(search, "_LATTICE_WITH_COVARIATES_FROM", np.inf)
    assert found == pytest.approx(top(False), abs=0.1)


@pytest.fixture(scope="module")
def fitted():
    y, exposure, X = simulate(30_000)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(y=y, exposure=exposure)
    model = cs.Model("y ~ a + b + c + d", frame, exposure="exposure", prior="ig")
    return frame, model.fit(random_seed=1, draws=300, chains=2)


def test_the_fit_finds_the_coefficients(fitted):
    draws = fitted[1].hyper["coef"].reshape(-1, 4)
    assert not fitted[1].result.draws.problems
    assert np.abs((draws.mean(0) - COEF) / draws.std(0)).max() < 3.5


def test_the_table_is_that_of_each_unit_alone(fitted):
    frame, fit = fitted
    assert len(fit.result.posterior._stand_ins.points) < len(frame) / 2
    some = np.r_[:6, 6 : len(frame) : 60]
    table, alone = fit.table().iloc[some].reset_index(), fit.score(frame.iloc[some])
    for column in ("rate", "rate_sd", "rate_lower", "rate_upper"):
        assert np.abs((table[column] - alone[column]) / alone["rate_sd"]).max() < 0.01
    np.testing.assert_allclose(table["prob_exceed"], alone["prob_exceed"], atol=0.003)


def test_a_forecast_in_batches_is_that_of_each_unit_alone(fitted, monkeypatch):
    frame, fit = fitted
    together = fit.forecast(observed=frame["y"].to_numpy())
    np.testing.assert_allclose(together["forecast"], fit.table()["rate"] * frame["exposure"], 1e-9)
    monkeypatch.setattr(forecast, "_UNITS_AT_ONCE", 4000)
    alone = fit.forecast(observed=frame["y"].to_numpy())
    np.testing.assert_allclose(together["log_score"], alone["log_score"], atol=0.005)
    for end in ("forecast_lower", "forecast_upper"):
        assert (together[end] == alone[end]).mean() > 0.99
        np.testing.assert_allclose(together[end], alone[end], atol=1)
