"""Gibbs and NUTS as users run them."""

import warnings
from dataclasses import replace

import arviz as az
import direct
import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from pymc.model.transform.conditioning import change_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from reference import assert_agrees, load, paper_model
from scipy import special, stats
from zoo import explicit, log_normal

import countshrink as cs
from countshrink.models.eh import log_eh
from countshrink.models.observations import Observations
from countshrink.models.ops import NUMPY
from countshrink.models.pymc.transforms import TypicalRate

slow = pytest.mark.slow
Y = np.array([0.0, 3, 12, 1, 25, 4, 7, 2])
EXPOSURE = np.array([0.5, 2, 3, 1, 4, 3, 2, 2])
COVARIATE = np.array([-1, 0, 1, -0.5, 1.5, 0, 0.5, -1])
SMALL = Observations(Y, Y, EXPOSURE, COVARIATE[:, None])
START = {"alpha": 2, "gamma": 3, "beta": 1, "coef": [0.1], "log_u": 0 * Y, "lam": Y + 1}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def fit(sampler, prior, data, hyperpriors="default", **options):
    ranges = zip(data.lower, data.upper, strict=True)
    y = [a if a == b else f">={a:g}" if b == np.inf else f"{a:g}-{b:g}" for a, b in ranges]
    reading = {"prior": prior, "hyperpriors": hyperpriors, "truncated": data.truncated}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.CountshrinkWarning)
        model = cs.Model.from_arrays(y, data.exposure, data.X if data.X.size else None, **reading)
        return model.fit(sampler, **{"random_seed": 1, "cores": 1, **options}).idata


def mcse(draws):
    return np.asarray(az.mcse(draws)).item()


def largest_z(a, b):
    """The largest difference between the means of two sets of draws, in Monte Carlo errors."""
    a, b = (np.asarray(v).reshape(*np.shape(v)[:2], -1) for v in (a, b))
    errors = [[mcse(v[..., i]) for i in range(v.shape[-1])] for v in (a, b)]
    return np.abs((a.mean((0, 1)) - b.mean((0, 1))) / np.hypot(*errors)).max()


@pytest.mark.parametrize("prior", ["pg", "ig", "eh"])
@pytest.mark.parametrize(
    "name",
    [
        "simulated",
        "authors_example",
        pytest.param("scotland_lip", marks=slow),
        pytest.param("tokyo", marks=slow),
    ],
)
def test_gibbs_agrees_with_the_reference(folder, interpreted, name, prior):
    options = {"cores": None} if name == "tokyo" else {"chains": 2, "draws": 750}
    idata = fit("gibbs", prior, load(folder, name)[0], "paper", **options)
    print(assert_agrees(idata.posterior, folder, name, prior))


def test_the_papers_updates_alone_agree_with_the_reference(simulated, interpreted):
    data = load(simulated, "simulated")[0]
    idata = fit("gibbs", "eh", data, "paper", chains=2, draws=600, sweeps=80, extra_moves=False)
    assert_agrees(idata.posterior, simulated, "simulated", "eh")


def test_the_reference_check_rejects_another_hyperprior(simulated, interpreted):
    prior = cs.PG(alpha=cs.Hyperprior("Gamma", 3, 1))
    idata = fit("gibbs", prior, load(simulated, "simulated")[0], "paper", chains=2, draws=750)
    with pytest.raises(AssertionError, match="alpha"):
        assert_agrees(idata.posterior, simulated, "simulated", "pg")


@pytest.mark.parametrize(
    "name, prior, options",
    [
        pytest.param("simulated", "ig", {}, marks=pytest.mark.thorough),
        pytest.param("simulated", "pg", {"nuts_sampler": "pymc"}, marks=slow),
        *(
            pytest.param(name, prior, {}, marks=slow)
            for name in ("scotland_lip", "authors_example", "tokyo")
            for prior in ("pg", "ig", "eh")
        ),
    ],
)
def test_nuts_agrees_with_the_reference(folder, name, prior, options):
    idata = fit("nuts", prior, load(folder, name)[0], "paper", cores=None, **options)
    print(assert_agrees(idata.posterior, folder, name, prior))
    assert idata.posterior["lam"].dims == ("chain", "draw", "unit")
    assert idata.posterior.attrs["sampling_time"] > 0 and idata.observed_data["y"].dims == ("unit",)
    standard = {
        "lp",
        "acceptance_rate",
        "diverging",
        "energy",
        "n_steps",
        "step_size",
        "tree_depth",
    }
    assert standard <= set(idata.sample_stats)


@pytest.mark.thorough
def test_a_plain_sample_of_the_full_model_agrees_with_the_reference(simulated):
    pymc = paper_model(simulated, "simulated", "eh").pymc()
    with warnings.catch_warnings():
        warnings.simplefilter("error", cs.CountshrinkWarning)
        idata = pm.sample(model=pymc, chains=2, cores=1, **QUIET)
    assert_agrees(idata.posterior, simulated, "simulated", "eh")


@pytest.mark.thorough
def test_the_reference_check_catches_a_missing_jacobian(simulated, monkeypatch):
    monkeypatch.setattr(TypicalRate, "log_jac_det", lambda self, value, *inputs: 0 * value)
    idata = fit("nuts", "pg", load(simulated, "simulated")[0], "paper", chains=2)
    with pytest.raises(AssertionError, match="beta"):
        assert_agrees(idata.posterior, simulated, "simulated", "pg")


@pytest.mark.parametrize(
    ("sampler", "truncated"), [("gibbs", 0), ("gibbs", 2), pytest.param("nuts", 2, marks=slow)]
)
def test_hidden_counts_give_the_collapsed_samplers_posterior(sampler, truncated, request):
    options = {}
    if sampler == "gibbs":
        request.getfixturevalue("interpreted")
        options = {"chains": 2, "draws": 600}
    lower, upper = np.array([2.0, 3, 12, 2, 25, 4, 7, 2]), np.array([5, 3, 12, 2, np.inf, 4, 7, 5])
    data = replace(SMALL, lower=lower, upper=upper, truncated=truncated)
    found = fit(sampler, "eh", data, "paper", **options).posterior

    def distance(data):
        other = fit("collapsed", "eh", data, "paper").posterior
        logs = (
            largest_z(*(np.log(p[k]) for p in (found, other))) for k in ("alpha", "beta", "lam")
        )
        return max(*logs, largest_z(found["coef"], other["coef"]))

    overlooked = replace(data, truncated=0) if truncated else replace(data, upper=lower)
    assert distance(data) < 4 < distance(overlooked)


@pytest.mark.usefixtures("interpreted")
def test_gibbs_takes_counts_with_no_upper_end_under_a_heavy_tail():
    # EH then draws counts that no float holds, in most sweeps.
    lower = np.append(np.random.default_rng(1).poisson(4, 20), np.full(40, 30)).astype(float)
    data = Observations(lower, np.where(lower == 30, np.inf, lower), np.ones(60), np.zeros((60, 0)))
    prior = cs.EH(gamma=0.7)
    gibbs = fit("gibbs", prior, data, "paper", chains=2, draws=600).posterior
    collapsed = fit("collapsed", prior, data, "paper").posterior
    assert np.isfinite(gibbs["lam"]).all()
    for name in ("alpha", "beta"):
        assert largest_z(np.log(gibbs[name]), np.log(collapsed[name])) < 4


@slow
def test_nuts_and_gibbs_agree_under_the_default_prior():
    a, b = (fit(s, "igeh", SMALL, draws=3000).posterior for s in ("nuts", "gibbs"))
    for name in ("alpha", "beta", "gamma", "w", "lam"):
        assert largest_z(np.log(a[name]), np.log(b[name])) < 4


def test_a_censored_rate_is_drawn_from_its_conditional():
    lower, upper = np.array([1.0, 30, 0, 2]), np.array([9, np.inf, 5, np.inf])
    data = Observations(lower, upper, np.full(4, 2.0), np.zeros((4, 0)))
    lam = fit("collapsed", cs.PG(alpha=1.7, beta=0.8), data).posterior["lam"].values.reshape(-1, 4)
    grid = np.linspace(1e-4, 60, 60_000)
    for i in range(4):
        counts = stats.poisson(2 * grid)
        mass = stats.gamma(1.7, scale=1.25).pdf(grid) * (
            counts.sf(lower[i] - 1) - counts.sf(upper[i])
        )
        levels = np.interp(lam[:, i], grid, mass.cumsum() / mass.sum())
        assert stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("prior", ["igeh", "eh"])
def test_the_unit_of_exposure_does_not_matter(interpreted, prior):
    def log_expected_counts(factor, seed):
        data = replace(SMALL, exposure=EXPOSURE * factor)
        draws = fit("gibbs", prior, data, chains=2, draws=400, random_seed=seed).posterior
        return np.log(draws["lam"].values * data.exposure) + draws["coef"].values * COVARIATE

    plain = log_expected_counts(1, 1)
    assert largest_z(plain, log_expected_counts(1e-6, 2)) < 4
    assert largest_z(plain, log_expected_counts(1e6, 3)) < 4


@pytest.mark.parametrize("prior", ["pg", "ig", "eh", "igeh"])
def test_counts_of_billions_and_all_zeros(interpreted, prior):
    y = np.array([3e9, 0, 5, 1e12, 2e9, 4, 1, 7])
    lam = fit(
        "gibbs", prior, replace(SMALL, lower=y, upper=y, X=SMALL.X[:, :0]), draws=150, chains=1
    )
    counts = lam.posterior["lam"].values[0] * EXPOSURE
    assert np.abs(counts.mean(0) - y)[y > 1e6].max() < 0.5e6
    np.testing.assert_array_equal(lam.observed_data["y"], y)
    assert counts.mean(0)[y < 1e6].max() < 30
    zeros = fit("gibbs", prior, replace(SMALL, lower=0 * Y, upper=0 * Y), draws=150, chains=1)
    assert all(np.isfinite(v).all() for v in zeros.posterior.values())
    assert np.median(zeros.posterior["lam"]) < 0.1


@pytest.mark.parametrize("method", ["fork", "spawn", pytest.param("forkserver", marks=slow)])
@pytest.mark.thorough
def test_processes_give_the_draws_of_one_process(interpreted, method):
    options = {"chains": 2, "draws": 20, "tune": 5}
    here = fit("gibbs", "eh", SMALL, **options)
    there = fit("gibbs", "eh", SMALL, cores=2, mp_ctx=method, progressbar=True, **options)
    np.testing.assert_allclose(here.posterior["lam"], there.posterior["lam"], rtol=1e-9)
    assert not np.allclose(*here.posterior["lam"].values)
    stats = there.sample_stats
    assert 0 < stats["accept"].mean() == stats["acceptance_rate"].mean() <= 1
    assert np.isfinite(stats["lp"]).all() and (stats["n_steps"] == stats["sweeps"]).all()


@pytest.mark.parametrize("at", [2, 15])
def test_an_interrupted_run_is_not_returned(interpreted, at):
    def interrupt(trace, draw):
        if draw.draw_idx == at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit("gibbs", "pg", SMALL, chains=1, tune=10, draws=20, callback=interrupt)


def test_the_generic_route_agrees_with_the_compiled_one(interpreted):
    class Plain(cs.EH):
        def log_density(self, t, p, xp=NUMPY):
            return log_eh(t, p["gamma"], xp)

    options = {"chains": 1, "draws": 400, "tune": 30, "sweeps": 1}
    a, b = (fit("gibbs", p, SMALL, "paper", **options).posterior for p in (Plain(), cs.EH()))
    for name in ("alpha", "beta", "gamma", "lam"):
        assert largest_z(np.log(a[name]), np.log(b[name])) < 4


def test_fixed_values_are_constants_and_predictions_use_the_posterior(interpreted):
    prior = cs.EH(alpha=1.5, typical_rate=2)
    idata = fit("gibbs", prior, SMALL, chains=1, draws=200)
    draws = idata.posterior
    readable = ["spread", "typical_rate", "coef", "log_beta", "log_gamma", "rate"]
    assert list(draws.data_vars)[:6] == readable
    assert set(draws.data_vars) == {*readable, "alpha", "beta", "gamma", "log_u", "lam"}
    assert (draws["alpha"] == 1.5).all()
    shift = np.exp(draws["coef"].values[..., 0] * COVARIATE.mean())
    np.testing.assert_allclose(1.5 / draws["beta"] / draws["gamma"] * shift, 2)
    model = small_model(prior).pymc()
    again = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    means = draws["lam"].values * EXPOSURE * np.exp(draws["coef"].values * COVARIATE)
    residuals = (again.posterior_predictive["y"].values - means).sum(1) / np.sqrt(means.sum(1))
    assert np.abs(residuals).max() < 4


def test_beside_nuts_the_exposure_and_a_users_hyperparameter_are_read_again(interpreted):
    with pm.Model(coords={"unit": range(8)}):
        coef, alpha = pm.Normal("coef"), pm.Gamma("alpha", 4, 2)
        lam = cs.ShrinkageRate("lam", cs.PG(alpha=alpha, beta=1.0), dims="unit")
        pm.Poisson("y", mu=lam * EXPOSURE * pm.math.exp(COVARIATE * coef), observed=Y)
        steps = [cs.Gibbs([lam]), pm.NUTS([coef, alpha])]
        draws = pm.sample(700, tune=100, chains=1, step=steps, **QUIET).posterior
    c, a = np.meshgrid(np.linspace(-2, 3, 150), np.linspace(0.02, 10, 150))
    eta = EXPOSURE * np.exp(c[..., None] * COVARIATE)
    log_mass = stats.nbinom(a[..., None], 1 / (1 + eta)).logpmf(Y).sum(-1)
    mass = special.softmax(log_mass + stats.norm.logpdf(c) + stats.gamma(4, scale=0.5).logpdf(a))
    for found, exact in [
        (draws["coef"], c),
        (draws["alpha"], a),
        (draws["lam"][..., 4], (Y[4] + a) / (1 + eta[..., 4])),
    ]:
        assert abs(found.mean() - (mass * exact).sum()) < 4 * mcse(found.values)


def test_a_step_sees_new_data_and_zero_exposure(interpreted):
    with pm.Model(name="outer"):
        lam = cs.ShrinkageRate("lam", "ig", shape=(2, 2))
        exposure = pm.Data("exposure", np.array([[0.0, 1], [1, 1]]))
        counts = pm.Data("counts", np.array([[0, 2], [3, 4]]))
        cs.SaturatingPoisson("y", exposure * lam / 2, observed=counts)
        step = cs.Gibbs([lam])
        pm.set_data({"exposure": 10 * exposure.get_value(), "counts": [[0, 2], [3, 50_000]]})
        draws = pm.sample(50, tune=50, chains=1, step=step, **QUIET).posterior
    assert draws["outer::lam"][..., 1, 1].mean() == pytest.approx(10_000, rel=0.01)
    assert "outer::lam_log_u" in draws


def poisson(mu, name="y", y=Y):
    return pm.Poisson(name, mu, observed=y)


@pytest.mark.parametrize(
    "finish, reason",
    [
        (lambda m, lam: poisson(lam + m["lam_log_u"] ** 2), "y depends on lam_log_u"),
        (lambda m, lam: poisson(lam * m["lam_beta"]), "y depends on lam_beta"),
        (lambda m, lam: pm.Potential("p", -m["lam_alpha"]), "p depends on lam_alpha"),
        (lambda m, lam: (poisson(lam), pm.Normal("z", m["lam_gamma"])), "z depends on lam_gamma"),
        (lambda m, lam: poisson(lam * (EXPOSURE - 1)), "exposure of -0.5"),
    ],
)
def test_a_model_that_gibbs_would_get_wrong_is_refused(interpreted, finish, reason):
    with pm.Model() as model:
        lam = cs.ShrinkageRate("lam", "eh", shape=8)
        finish(model, lam)
        with pytest.raises(cs.InputError, match=reason):
            cs.Gibbs([lam])


def test_other_refusals(interpreted):
    with pm.Model() as model:
        lam, other = cs.ShrinkageRate("lam", shape=8), pm.HalfNormal("other")
        poisson(lam * other)
        for arguments, options, reason in [
            ([other], {}, "takes one rate"),
            ([lam, other], {}, "cannot update other"),
            ([lam], {"sweeps": 0}, "sweeps"),
            ([lam], {"extra_moves": False}, "no updates for the igeh"),
        ]:
            with pytest.raises(cs.InputError, match=reason):
                cs.Gibbs(arguments, **options)
    with (
        pm.do(model, {"lam_alpha": 2.0}) as changed,
        pytest.raises(cs.InputError, match="replaced"),
    ):
        cs.Gibbs([changed["lam"]])
    with pytest.raises(cs.InputError, match="no updates for truncated"):
        fit("gibbs", "eh", replace(SMALL[1:], truncated=1), extra_moves=False)


class GHWithoutBeta(cs.GH):
    def log_density(self, t, p, xp=NUMPY):
        return super().log_density(t, p | {"beta": 1 + 0 * p["beta"]}, xp)


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
@pytest.mark.thorough
def test_gh_agrees_with_direct_quadrature(sampler):
    """GH's density contains beta. A sampler that overlooked it would be far from the quadrature."""
    given = explicit("gh").settings | {"beta": log_normal(4, 0.3)}
    model = cs.Model.from_arrays(direct.Y, direct.ETA, prior=cs.GH(**given), hyperpriors="paper")
    options = {"draws": 500, "chains": 2, "cores": 1, "random_seed": 1}
    options |= {"sweeps": 1} if sampler == "gibbs" else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged")  # The errors allow for a short run.
        draws = model.fit(sampler, **options).idata["posterior"]

    def distance(prior):
        found = []
        for key, (mean, error) in direct.quadrature(prior).items():
            values = np.log(draws[key]) if isinstance(key, str) else draws["lam"][..., key]
            found.append((float(values.mean()) - mean) / np.hypot(error, mcse(values.values)))
        return np.abs(found).max()

    assert distance(cs.GH(**given)) < 4 < distance(GHWithoutBeta(**given))


def small_model(prior="eh"):
    return cs.Model.from_arrays(Y, EXPOSURE, COVARIATE, prior=prior)


def gibbs_draws(pymc, **options):
    options = {"chains": 1, "initvals": START, **QUIET, **options}
    return pm.sample(8, tune=2, step=cs.Gibbs(model=pymc), model=pymc, **options)


def after_predicting(pymc):
    pm.sample_posterior_predictive(gibbs_draws(pymc), pymc, progressbar=False)
    return pymc


@pytest.mark.parametrize(
    "change",
    [
        lambda pymc: pymc,
        freeze_dims_and_data,
        after_predicting,
        lambda pymc: change_value_transforms(pymc, {"lam": transforms.log_exp_m1, "coef": None}),
    ],
    ids=["as built", "frozen", "after predicting", "other transforms"],
)
def test_gibbs_makes_the_same_chain_however_pymc_holds_the_model(interpreted, change):
    plain = fit("gibbs", "eh", SMALL, draws=8, tune=2, chains=1, sweeps=1, initvals=START).posterior
    found = gibbs_draws(change(small_model().pymc())).posterior
    for name in ("alpha", "beta", "gamma", "coef", "log_u", "lam", "spread"):
        np.testing.assert_allclose(found[name], plain[name], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(
        found["rate"], found["lam"] * np.exp(found["coef"].values * COVARIATE)
    )


@pytest.mark.thorough
def test_gibbs_on_the_full_model_reads_new_data_and_runs_in_other_processes(interpreted):
    pymc = small_model().pymc()
    pm.set_data({"exposure": 1e4 * EXPOSURE, "X": -COVARIATE[:, None]}, model=pymc)
    draws = gibbs_draws(pymc, chains=2, cores=2, mp_ctx="spawn").posterior
    means = draws["rate"].values[:, -1] * 1e4 * EXPOSURE
    assert (np.abs(means - Y) < 5 * np.sqrt(Y + 3)).all()


@pytest.mark.thorough
def test_beside_nuts_gibbs_follows_transforms_that_the_other_step_moves():
    model = small_model("pg")
    with model.pymc() as pymc:
        steps = [cs.Gibbs([pymc["lam"]]), pm.NUTS([pymc["coef"]])]
        idata = pm.sample(700, tune=100, chains=1, step=steps, **QUIET)
    assert idata.sample_stats["acceptance_rate"].dims == ("chain", "draw")
    exact = model.fit(random_seed=1).idata.posterior
    assert largest_z(idata.posterior["coef"], exact["coef"]) < 4
    assert largest_z(np.log(idata.posterior["lam"]), np.log(exact["lam"])) < 4


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs", "nuts"])
@pytest.mark.thorough
def test_a_hyperprior_that_only_pymc_has(sampler):
    prior = cs.PG(alpha=pm.Weibull.dist(3, 5), beta=1.0)
    data = replace(SMALL, X=SMALL.X[:, :0])
    alpha = fit(sampler, prior, data, chains=2, draws=500).posterior["alpha"].values
    grid = np.linspace(0.01, 15, 1500)
    log_mass = stats.nbinom(grid[:, None], 1 / (1 + EXPOSURE)).logpmf(Y).sum(1)
    exact = special.softmax(log_mass + stats.weibull_min(3, scale=5).logpdf(grid)) @ grid
    without = special.softmax(log_mass) @ grid
    assert abs(alpha.mean() - exact) < 4 * mcse(alpha) < abs(without - exact)
