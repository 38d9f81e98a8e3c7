"""Suppressed and truncated counts: the right posterior, and no bias."""

from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


TRUTHS = {"gamma": stats.gamma(3, scale=1 / 3), "log-normal": stats.lognorm(0.5)}


def population(seed, size, rates=TRUTHS["gamma"]):
    rng = np.random.default_rng(seed)
    exposure = rng.lognormal(2.2, 0.6, size)
    return rng.poisson(exposure * rates.rvs(size, random_state=rng)), exposure


def hidden_in_each_way(y, exposure):
    """The arrays and options of each model. Where no option is given, the gap must show it."""
    cells, listed = np.where((y >= 1) & (y <= 9), "Suppressed", y.astype(str)), y >= 4
    return {
        "suppressed": ((cells, exposure), {}),
        "suppressed, ignored": ((cells, exposure), {"missing": "Suppressed", "truncated": 0}),
        "truncated": ((y[listed], exposure[listed]), {}),
        "truncated, ignored": ((y[listed], exposure[listed]), {"truncated": 0}),
    }


@pytest.mark.parametrize("truth", TRUTHS)
@pytest.mark.parametrize("repeats", [5, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_hidden_counts_leave_no_bias(truth, repeats):
    biases, rates = defaultdict(list), TRUTHS[truth]
    for seed in range(repeats):
        y, exposure = population(seed, 600, rates)
        for name, (arrays, options) in hidden_in_each_way(y, exposure).items():
            model = cs.Model.from_arrays(*arrays, **options)
            fit = model.fit(draws=100, chains=1, random_seed=seed)
            biases[name].append(fit.baseline_rates[model.counts.fitted][0] / rates.median() - 1)
    for name, values in biases.items():
        mean, error = np.mean(values), stats.sem(values)
        print(f"{truth}, {name}: the baseline is off by {mean:+.1%} (error {error:.1%})")
    for name in ("suppressed", "truncated"):
        allowed = max(0.03, 3 * stats.sem(biases[name]))
        assert abs(np.mean(biases[name])) < allowed
        # The same data sets, so the harm of ignoring is free of their noise.
        assert np.mean(biases[f"{name}, ignored"]) - np.mean(biases[name]) > allowed


@pytest.mark.parametrize(
    ("cell", "counts"), [("1-9", (1, 9)), ("<5", (0, 4)), ("20-300", (20, 300)), (">6", (7, 900))]
)
def test_a_censored_unit_is_a_mixture_of_gammas(cell, counts):
    fit = cs.Model.from_arrays([cell, "3"], [4, 1], prior=cs.PG(alpha=2, beta=1)).fit(
        draws=5000, random_seed=1
    )
    y = np.arange(counts[0], counts[1] + 1)
    shares, gammas = stats.nbinom.pmf(y, 2, 1 / 5), stats.gamma(y + 2, scale=1 / 5)
    shares /= shares.sum()
    row = fit.table().iloc[0]
    assert np.isnan(row["count"])
    assert row["rate"] == pytest.approx(shares @ gammas.mean(), rel=1e-3)
    assert shares @ gammas.cdf(row["rate_upper"]) == pytest.approx(0.975, abs=5e-4)
    draws = fit.idata.posterior["lam"].values[..., 0].ravel()[::4]
    assert stats.kstest(draws, lambda x: gammas.cdf(x[:, None]) @ shares).pvalue > 1e-3


def test_a_count_with_no_upper_limit_has_quantiles_and_no_mean():
    prior = cs.EH(alpha=2, beta=1, gamma=3)
    fit = cs.Model.from_arrays([">6", "3"], [4, 1], prior=prior).fit(draws=5000, random_seed=1)
    row, draws = fit.table().iloc[0], fit.idata.posterior["lam"].values[..., 0]
    assert np.isnan(row["rate"])
    for name, level in (("rate_lower", 0.025), ("rate_median", 0.5), ("rate_upper", 0.975)):
        error = np.sqrt(level * (1 - level) / draws.size)
        assert (draws < row[name]).mean() == pytest.approx(level, abs=4 * error)


@pytest.mark.parametrize("kind", ["censored", "truncated"])
def test_hidden_counts_enter_loo_and_the_checks(kind):
    y, exposure = population(1, size=200)
    if kind == "censored":
        model = cs.Model.from_arrays(np.where(y < 5, "<5", y.astype(str)), exposure, prior="ig")
    else:
        model = cs.Model.from_arrays(y[y >= 5], exposure[y >= 5], truncated=5, prior="ig")
    fit = model.fit(draws=250, random_seed=1)
    assert fit.idata.log_likelihood["y"].shape == (4, 250, len(model.counts))
    assert cs.compare({"a": fit}).loc["a", "p"] < 5
    assert fit.check(draws=300).passed
    assert fit.replicate(50).min() == (5 if kind == "truncated" else 0)


def test_georgias_suppressed_counties_get_estimates(shared):
    path = shared / "data/georgia_mortality.csv"
    model = cs.Model("deaths ~ 1", path, exposure="at_risk", id="county", suppressed="1-9")
    table = model.fit(random_seed=1).table()
    hidden = table[table["count"].isna()]
    assert len(hidden) == 3
    assert (hidden["rate"] * hidden["exposure"]).between(1, 15).all()
