"""The calibrated list and the baseline, against plain Monte Carlo and against known truths."""

import numpy as np
import pandas as pd
import pytest
from maps import grid_pairs
from scipy import stats

import countshrink as cs
from countshrink.calibration import averaging, population
from countshrink.calibration.evidence import Evidence
from countshrink.decisions.calibrated import calibrated_chances
from countshrink.models.registry import PRIORS
from countshrink.study import SCENARIOS

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

QUICK = {"draws": 60, "chains": 1, "cores": 1, "random_seed": 1}
EXPECTED = np.array([4.0, 9, 12, 15, 20, 22, 25, 30, 33, 40, 45, 50])
COUNTS = np.array([9.0, 8, 20, 14, 18, 33, 27, 26, 47, 41, 42, 74])


def gamma_part(share, spread, mean):
    """A gamma's share times its chance of each count, and of that with a ratio above 1."""
    shape = spread.clip(1e-4, 10) ** -2
    chance = share * stats.nbinom.pmf(COUNTS, shape, shape / (shape + mean * EXPECTED))
    above = stats.gamma.sf(1, shape + COUNTS, scale=1 / (shape / mean + EXPECTED))
    return np.array([chance, chance * above])


@pytest.fixture(scope="module")
def by_plain_monte_carlo():
    """Each row's chance of a ratio above 1, from draws of the prior in docs/calibration.md."""
    rng, size = np.random.default_rng(0), (40_000, 1)
    centre = Evidence.of(COUNTS, COUNTS, EXPECTED).robust_ratio()

    def spread(scale):
        return scale * np.abs(rng.standard_cauchy(size))

    tail = sum(
        gamma_part(percent / 100, np.array(shape**-0.5), centre * np.exp(log_mean))
        for log_mean, shape, percent in population._TAIL
    )[:, None]
    at_one = np.array([stats.poisson.pmf(COUNTS, EXPECTED), 0 * COUNTS])[:, None]
    mean, bulk = centre * np.exp(0.3 * np.sinh(rng.standard_normal(size))), spread(0.6)
    moved = mean * np.exp(1.2 * rng.standard_normal(size) * np.log1p(bulk.clip(0, 10) ** 2) ** 0.5)
    atom, upper = rng.beta(2, 1, size), rng.random(size)
    sides = sum(
        gamma_part(
            share, spread(0.2), np.exp(sign * rng.lognormal(np.log(0.5), 0.7, size).clip(0, 50))
        )
        for sign, share in ((1, upper), (-1, 1 - upper))
    )
    shapes = [
        (0.55, gamma_part(0.9, bulk, mean) + gamma_part(0.1, bulk, moved)),
        (0.25, atom * at_one + gamma_part(1 - atom, bulk, mean)),
        (0.20, atom * at_one + (1 - atom) * sides),
    ]
    w, weights, chances = rng.beta(1, 9, size), [], []
    for prior, ordinary in shapes:
        chance, above = (1 - w) * ordinary + w * tail
        weights.append(prior * chance.prod(1))
        chances.append(above / chance)
    return np.concatenate(chances), np.concatenate(weights)


def standard_scores(by_plain_monte_carlo):
    chances, weights = by_plain_monte_carlo
    mean = np.average(chances, axis=0, weights=weights)
    variance = np.average((chances - mean) ** 2, axis=0, weights=weights)
    # The list averages 64 draws, picked from 80 effective ones or more.
    error = np.sqrt(variance * (1 / 64 + 1 / 80 + (weights**2).sum() / weights.sum() ** 2))
    fit = cs.Model.from_arrays(COUNTS, expected=EXPECTED, prior="pg").fit(**QUICK)
    return np.abs(calibrated_chances(fit.result, 1.0, "high") - mean) / error


def test_the_chances_are_the_stated_posteriors(by_plain_monte_carlo):
    assert standard_scores(by_plain_monte_carlo).max() < 3.5


@pytest.mark.parametrize("fault", ["no atom", "an atom that passes"])
def test_that_check_catches_a_fault(by_plain_monte_carlo, monkeypatch, fault):
    if fault == "no atom":
        monkeypatch.setattr(averaging, "_SHAPES", {averaging._NO_ATOM: 1})
    else:
        monkeypatch.setattr(population.Atom, "offset", 1e-9)
    assert standard_scores(by_plain_monte_carlo).max() > 3.5


def shares(fits, truths, **asked):
    """The mean false share of the lists, and the mean share that they find."""
    found = []
    for fit, true in zip(fits, truths, strict=True):
        listed = fit.table(fdr=0.05, **asked)["hotspot"].to_numpy()
        found.append([(listed & ~true).sum() / max(listed.sum(), 1), listed[true].mean()])
    return np.mean(found, axis=0)


@pytest.mark.parametrize(
    ("ratios", "formula", "asked"),
    [
        ((1, 1.5), "y ~ 1", {}),
        ((1, 0.6), "y ~ 1", {"direction": "low"}),
        ((1, 1.5), "y ~ x", {}),
        ((1.5, 2.2), "y ~ 1", {"threshold": 1.5}),
    ],
    ids=["high", "low", "a covariate", "a threshold"],
)
@pytest.mark.thorough
def test_units_that_sit_at_the_threshold_stay_off_the_list(ratios, formula, asked):
    """A fifth of the units depart. The errors of these means are about 0.008."""
    fits, truths = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"e": rng.uniform(20, 60, 400), "x": rng.normal(size=400)})
        truths.append(rng.random(400) < 0.2)
        mean = frame["e"] * np.where(truths[-1], ratios[1], ratios[0])
        frame["y"] = rng.poisson(mean * np.exp(0.3 * frame["x"] * ("x" in formula)))
        size = {"expected" if "threshold" in asked else "exposure": "e"}
        fits.append(cs.Model(formula, frame, **size).fit(**QUICK))
    false, found = shares(fits, truths, **asked)
    assert false < 0.075 and found > 0.55
    if "threshold" in asked:
        assert shares(fits, truths, method="posterior", **asked)[0] > 0.2


def test_a_gap_just_beyond_a_threshold():
    """Ordinary rates run up to 2, and outliers start at 4. The mean's error is about 0.012."""
    samples = [SCENARIOS["IV"].sample(400, 0.1, np.random.default_rng(seed)) for seed in range(12)]
    fits = [
        cs.Model.from_arrays(one.y, expected=one.exposure, prior="pg").fit(**QUICK)
        for one in samples
    ]
    false, found = shares(fits, [one.lam > 2 for one in samples], threshold=2)
    assert false < 0.085 and found > 0.65


def test_a_sharp_border_on_a_map():
    fits, raised = [], np.arange(256) % 16 < 5
    for seed in range(4):
        y = np.random.default_rng(seed).poisson(np.where(raised, 30, 20))
        frame = pd.DataFrame({"id": [f"u{k}" for k in range(256)], "y": y, "e": 20})
        model = cs.Model("y ~ 1", frame, expected="e", id="id", spatial=grid_pairs(16, 16))
        fits.append(model.fit(**QUICK, tune=100))
    false, found = shares(fits, [raised] * 4)
    assert false < 0.06 and found > 0.8
    assert shares(fits, [raised] * 4, method="posterior")[0] > 0.12
    assert shares(fits, [raised] * 4, method="exact")[1] < 0.6


@pytest.mark.parametrize("prior", PRIORS)
def test_equal_rates_have_no_list_under_any_prior(prior):
    rng = np.random.default_rng(2)
    people = rng.uniform(2e4, 2e5, 150)
    fit = cs.Model.from_arrays(rng.poisson(people * 0.002), people, prior=prior).fit(**QUICK)
    assert fit.table()["relative_risk"].median() == pytest.approx(1, abs=0.02)
    for method in ("calibrated", "exact"):
        assert fit.hotspots(method=method).empty
        assert fit.hotspots(method=method, direction="low").empty


@pytest.mark.parametrize("prior", ["igeh", "eh", "pg"])
@pytest.mark.parametrize(
    "truth", [stats.lognorm(0.6), stats.gamma(2), stats.uniform(0.5, 1)], ids=lambda d: d.dist.name
)
def test_the_typical_rate_is_the_median_of_the_true_rates(truth, prior):
    rng = np.random.default_rng(3)
    rates, exposure = truth.rvs(1500, random_state=rng), rng.uniform(5, 40, 1500)
    fit = cs.Model.from_arrays(rng.poisson(rates * exposure), exposure, prior=prior).fit(**QUICK)
    assert fit.baseline_rates[0] == pytest.approx(np.median(rates), rel=0.05)


@pytest.mark.parametrize("truth", [stats.lognorm(1.1), stats.uniform(0, 2)], ids=["skewed", "flat"])
def test_with_large_counts_it_is_the_median_whatever_the_shape(truth):
    rng = np.random.default_rng(5)
    rates = truth.rvs(800, random_state=rng)
    fit = cs.Model.from_arrays(rng.poisson(1000 * rates), 1000).fit(**QUICK)
    assert fit.baseline_rates[0] == pytest.approx(np.median(rates), rel=0.02)


def test_pooling_many_rows_changes_no_chance_by_much(monkeypatch):
    rng = np.random.default_rng(4)
    expected = rng.lognormal(2, 1, 3000)
    y = rng.poisson(expected * rng.choice([1, 1.6], 3000, p=[0.8, 0.2]))
    result = cs.Model.from_arrays(y, expected=expected, prior="pg").fit(**QUICK).result
    pooled = calibrated_chances(result, 1.0, "high")
    monkeypatch.setattr(averaging, "_MANY", 10**6)
    result.chances.clear()
    assert 0 < np.abs(pooled - calibrated_chances(result, 1.0, "high")).max() < 0.05


def test_a_small_units_hint_is_less_sure_than_a_large_ones():
    """With normal effects the model is true, so its own chances are a reference."""
    rng = np.random.default_rng(0)
    size = rng.lognormal(3, 1.2, 150).repeat(3)
    y = rng.poisson(size * rng.lognormal(0, 0.2, 150).repeat(3))
    rows = pd.DataFrame({"id": np.arange(450) // 3, "t": np.arange(450) % 3, "n": size, "y": y})
    fit = cs.Model("y ~ 1", rows, exposure="n", id="id", time="t").fit(**QUICK | {"draws": 400})
    gaps = calibrated_chances(fit.result, 1.0, "high") - fit.table()["prob_exceed"]
    assert np.sqrt(np.mean(gaps[size < 20] ** 2)) < 0.08
