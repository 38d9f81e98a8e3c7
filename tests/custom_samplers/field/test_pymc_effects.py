"""Effects in PyMC: the density written out, and the three samplers against each other."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from maps import grid_pairs, panel, with_islands
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats
from test_field_exact import everything, fix_screening, z_scores

import countshrink as cs
from countshrink.models.terms import shock
from countshrink.models.terms.base import Screened

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


def small(prior, **options):
    """Two pieces and an island over uneven years, with a covariate and a group."""
    data = panel(9, (2000, 2001, 2004)).assign(people=3000)
    rng = np.random.default_rng(0)
    data = data.assign(x=rng.normal(size=27), g=np.arange(27) % 4, y=rng.poisson(data["y"] / 12))
    pairs = pd.concat([grid_pairs(3, 2), pd.DataFrame({"a": ["u6"], "b": ["u7"]})])
    structure = {"id": "id", "time": "year", "spatial": with_islands(pairs, "u8"), "prior": prior}
    return cs.Model("y ~ x + (1 | g)", data, exposure="people", **structure, **options)


def test_the_pymc_model_is_the_stated_one(interpreted):
    model = small("pg")
    pymc, data, rng = model.pymc(), model.counts.observations, np.random.default_rng(1)
    point = {"alpha": 3.0, "beta": 900.0, "coef": np.array([0.2]), "lam": rng.gamma(3, 1 / 900, 27)}
    for term in data.effects.terms:
        point[term.sigma_name] = rng.uniform(0.2, 1)
        point[term.effect_name] = 0.3 * term.draw_given(np.ones(1), rng)[0]
    plain = remove_value_transforms(pymc)
    found = dict(
        zip((v.name for v in plain.basic_RVs), plain.compile_logp(sum=False)(point), strict=True)
    )
    unit, period = np.divmod(np.arange(27), 3)
    years = stats.zscore([2000, 2001, 2004])[period]
    log_rate = (
        0.2 * data.X[:, 0] + point["g_effect"][np.arange(27) % 4] + point["trend_effect"][period]
    )
    log_rate += (point["space_effect"] + point["level_effect"])[unit]
    log_rate += np.append(point["piece_effect"], 0)[[0] * 6 + [1, 1, 2]][unit]
    log_rate += (point["drift_effect"] + point["slope_effect"][unit]) * years
    log_rate += point["shock_effect"][period]
    mean = 3000 * point["lam"] * np.exp(log_rate)
    assert found["y"] == pytest.approx(stats.poisson.logpmf(data.lower, mean))
    for term in data.effects.terms:
        sigma, values = point[term.sigma_name], point[term.effect_name]
        precision = term.precision.toarray()
        covariance = sigma**2 * np.linalg.pinv(precision, hermitian=True)
        normal = stats.multivariate_normal(cov=covariance, allow_singular=True)
        expected = normal.logpdf(values)
        if jumps := term.jumps:
            jumped = stats.norm.pdf(values, jumps.mean, np.hypot(sigma, jumps.sd))
            still = stats.norm.pdf(values, 0, sigma)
            expected = np.log(jumps.chance * jumped + (1 - jumps.chance) * still).sum()
        assert found[term.effect_name].sum() == pytest.approx(expected)
        exponential = stats.expon(scale=1 / term.sigma_rate)
        assert found[term.sigma_name] == pytest.approx(exponential.logpdf(sigma))

    rv, value = pymc["level_effect"], point["level_effect"]
    transform, inputs = pymc.rvs_to_transforms[rv], [pm.math.constant(np.float64(0.05))]
    white = transform.forward(pm.math.constant(value), *inputs).eval()
    low, high = (transform.backward(pm.math.constant(white + h), *inputs) for h in (-1e-5, 1e-5))
    assert (low + high).eval() / 2 == pytest.approx(value)
    log_jacobian = transform.log_jac_det(pm.math.constant(white), *inputs).eval()
    assert log_jacobian == pytest.approx(np.log((high - low).eval() / 2e-5).sum())

    rv, value = pymc["space_effect"], point["space_effect"]
    transform, inputs = pymc.rvs_to_transforms[rv], [pm.math.constant(np.float64(0.5))]
    white = transform.forward(pm.math.constant(value), *inputs).eval()
    assert white.shape == (6,) and 0.25 * white @ white == pytest.approx(value @ value)
    assert transform.backward(pm.math.constant(white), *inputs).eval() == pytest.approx(value)


def require_agreement(fit, other, label=""):
    z = z_scores(everything(fit), everything(other))
    largest, typical = np.abs(z).max(), np.sqrt(np.mean(z**2))
    print(f"{label} {len(z)} parameters: root mean square z {typical:.2f}, largest {largest:.1f}")
    assert largest < 4.5 and typical < 1.5
    # Rare draws decide the deviation of an effect or a log sigma, and a chain that lacks them
    # understates its error too. The mean distance from the middle has an honest error.
    both = [everything(one) for one in (fit, other)]
    middle = np.median(np.concatenate([draws.reshape(-1, len(z)) for draws in both]), axis=0)
    distances = [np.abs(draws - middle) for draws in both]
    assert np.abs(z_scores(*distances)).max() < 4.5
    wider = z_scores(distances[0], 1.25 * distances[1])
    assert np.median(np.abs(wider)) > 4.5, "The test could not see a quarter more spread."


@pytest.mark.parametrize("sampler, prior", [("nuts", "igeh"), ("gibbs", "pg")])
@pytest.mark.thorough
def test_the_samplers_agree(sampler, prior, monkeypatch):
    # In a run this short, NUTS would seldom leave a narrow normal part for its jump.
    monkeypatch.setattr(shock, "_ONLY_JUMPS", 3.0)
    model = small(prior)
    theirs = model.fit(sampler, chains=4, draws=2500, cores=1, random_seed=1)
    require_agreement(model.fit(chains=2, draws=1500, random_seed=1), theirs)
    again = model.from_idata(theirs.idata)
    pd.testing.assert_frame_equal(again.trends(), theirs.trends())
    plain = cs.Model(
        "y ~ x", panel(9, (2000, 2001, 2004)).assign(x=1.0 * np.arange(27)), prior=prior
    )
    with pytest.raises(cs.InputError):
        plain.from_idata(theirs.idata)


def long_nuts_run(model, draws, chains):
    idata = pm.sample(
        draws,
        model=model.pymc(form="nuts"),
        chains=chains,
        target_accept=0.95,
        random_seed=1,
        progressbar=False,
    )
    return model.from_idata(idata)


def quarters():
    """Eight units over four years, with a season. One has five times the others' level."""
    unit, period = np.divmod(np.arange(8 * 16), 16)
    mean = 4 * np.array([1.5, 1.0, 0.6, 1.0])[period % 4] * np.where(unit == 0, 5, 1)
    mean *= np.where((period == 15) & (unit % 2 == 1), 3, 1)
    dates = pd.period_range("2010Q1", periods=16, freq="Q").astype(str)[period]
    return pd.DataFrame({"id": unit, "quarter": dates, "y": np.random.default_rng(0).poisson(mean)})


@pytest.mark.slow
@pytest.mark.parametrize("surge", [False, True])
def test_nuts_agrees_beside_a_season_and_a_jump(surge, monkeypatch):
    # NUTS cannot cross between a surge's narrow normal part and its jump, so that part is widened.
    monkeypatch.setattr(shock, "_ONLY_JUMPS", 3.0)
    options = {"id": "id", "time": "quarter", "prior": "pg"}
    last = cs.Model("y ~ 1", quarters(), **options).counts.structure.position_of.max()
    fix_screening(monkeypatch, Screened(surges=[(last, 1.0)] * surge))
    model = cs.Model("y ~ 1", quarters(), **options)
    effects = model.counts.observations.effects
    assert "season" in effects.spans and ("surge" in effects.spans) == surge
    ours = model.fit(chains=2, draws=4000, random_seed=1)
    level = next(term for term in effects.terms if term.name == "level")
    draws = effects.split(ours.hyper["effects"][0])["level_effect"]
    assert level.jumps.chance_given(draws, ours.hyper["level_sigma"][0])[:, 0].mean() > 0.5
    require_agreement(
        ours, long_nuts_run(model, 4000, chains=2), f"Quarters, with a surge {surge},"
    )


@pytest.mark.slow
@pytest.mark.parametrize("truncated", [0, 2])
def test_gibbs_takes_hidden_counts_beside_effects(truncated):
    rng, group = np.random.default_rng(0), np.arange(60) % 5
    y = rng.poisson(5 * rng.lognormal(0, 0.4, 5)[group] * rng.gamma(4, 0.25, 60))
    data = pd.DataFrame({"y": np.where((y >= 2) & (y <= 4), "2-4", y.astype(str)), "g": group})
    model = cs.Model("y ~ (1 | g)", data[y >= truncated], prior="pg", truncated=truncated)
    # The effects trade with the intercept, and a short Gibbs run understates its error along that.
    theirs = model.fit("gibbs", chains=2, draws=50_000, random_seed=1)
    require_agreement(model.fit(chains=2, draws=30_000, random_seed=1), theirs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Scotland", "Ohio"])
def test_a_long_nuts_run_agrees(name, shared):
    folder = shared / "data"
    if name == "Scotland":
        options = {"id": "district", "spatial": folder / "scotland.gal"}
        model = cs.Model("cases ~ aff", folder / "scotland_lip.csv", expected="expected", **options)
    else:
        shapes = cs.read_table(folder / "ohio_counties.geojson").cx[:-83.8, :39.8]
        rows = cs.read_table(folder / "ohio_lung.csv")
        rows = rows[
            rows["county"].isin(shapes["county"])
            & rows["year"].isin([1970, 1971, 1975, 1980, 1981, 1988])
        ]
        data = cs.expected_from_strata(
            rows, "deaths", "population", id=["county", "year"], strata=["sex", "race"]
        )
        options = {"id": "county", "time": "year", "spatial": shapes}
        model = cs.Model("deaths ~ 1", data, expected="expected", **options)
    theirs = long_nuts_run(model, 3000, chains=4)
    ours = model.fit(draws=4000, random_seed=1)
    require_agreement(ours, theirs, f"{name}, {len(model.counts)} rows,")
