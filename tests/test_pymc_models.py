"""The PyMC models and distributions against SciPy."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import countshrink as cs
from countshrink.custom_samplers.nuts.form import NutsForm
from countshrink.models.hierarchy import resolve
from countshrink.models.observations import Observations
from countshrink.models.ops import NUMPY
from countshrink.models.pymc import integrated
from countshrink.models.pymc.builder import build
from countshrink.models.pymc.distributions import draw_counts

pytestmark = pytest.mark.usefixtures("interpreted")
H = cs.Hyperprior
Y = np.array([0.0, 3, 12, 1, 250])
DATA = Observations(Y, Y, np.array([0.5, 2, 3, 1, 9]), np.array([[1.0], [2], [4], [0], [3]]))
RANGES = replace(DATA, lower=np.array([2.0, 3, 12, 2, 250]), upper=np.array([9, 3, np.inf, 2, 250]))


class OnlyDensity(cs.Prior):
    name = "only_density"
    defaults: ClassVar = {"gamma": H("Gamma", 6, 4)}
    uses_beta = True

    def log_density(self, t, p, xp=NUMPY):
        z = (t - xp.log(p["beta"])) * p["gamma"]
        return xp.log(p["gamma"]) - xp.softplus(z) - xp.softplus(-z)


def make(prior, data=DATA, hyperpriors="default", **options):
    hierarchy = resolve(prior, hyperpriors, data)
    return hierarchy, build(hierarchy, data, units=list("abcde"), covariates=["x"], **options)


def log_terms(model, values):
    """Each variable's log density at values on the user's scale."""
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    terms = plain.compile_logp(plain.basic_RVs, sum=False)(
        {rv.name: np.asarray(values[rv.name]) for rv in plain.free_RVs}
    )
    return {rv.name: term for rv, term in zip(plain.basic_RVs, terms, strict=True)}


def adaptive(prior, params, alpha, shift, lower, upper):
    """The integrated probability of a range, by adaptive quadrature between many break points."""

    def log_f(t):
        x = shift + t
        if np.isinf(upper):
            tail = special.betainc(lower, alpha, special.expit(x))
            tail = np.where(x < 0, tail, 1 - special.betainc(alpha, lower, special.expit(-x)))
            return np.log(tail) + prior.log_density(t, params)
        y = np.arange(lower, upper + 1).reshape(-1, *[1] * np.ndim(t))
        terms = -y * NUMPY.softplus(-x) - alpha * NUMPY.softplus(x) - special.betaln(y + 1, alpha)
        return np.logaddexp.reduce(terms - np.log(y + alpha)) + prior.log_density(t, params)

    ladder = np.concatenate([-(3.0 ** np.arange(-7, 5)), 3.0 ** np.arange(-7, 26)])
    grid = np.sinh(np.linspace(-5, 5, 100_001))
    peak = grid[np.argmax(log_f(grid))]
    cuts = np.unique([*ladder, *(peak + ladder), *(np.log((lower + 0.5) / alpha) - shift + ladder)])
    cuts = cuts[np.append(True, np.diff(cuts) > 1e-6 * (1 + np.abs(cuts[1:])))]
    top = log_f(peak)
    pieces = integrate.tanhsinh(lambda t: np.exp(log_f(t) - top), cuts[:-1], cuts[1:], atol=1e-13)
    return top + np.log(pieces.integral.sum())


VALUES = {
    "alpha": 1.7,
    "beta": 0.8,
    "gamma": 2.3,
    "w": 0.1,
    "coef": np.array([0.3]),
    "log_u": np.array([-1.0, 0.2, 0.4, -0.3, 2.0]),
    "lam": np.array([0.4, 1.1, 1.3, 0.9, 11.0]),
}
ETA = DATA.exposure * np.exp(0.3 * DATA.X[:, 0])


@pytest.mark.parametrize(
    "prior, hyperpriors, free",
    [
        (cs.IGEH(), "default", "alpha gamma w coef beta log_u lam"),
        (cs.EH(), "paper", "alpha gamma coef beta log_u lam"),
        (cs.IG(gamma=2.3, typical_rate=H("Gamma", 2, 1)), "default", "alpha coef beta log_u lam"),
        (cs.PG(alpha=1.7), "default", "coef beta lam"),
        (OnlyDensity(), "default", "alpha gamma coef beta log_u lam"),
    ],
)
def test_the_model_is_the_hierarchy(prior, hyperpriors, free):
    hierarchy, model = make(prior, hyperpriors=hyperpriors)
    assert [rv.name for rv in model.free_RVs] == free.split()
    v = VALUES | {"typical_rate": np.exp(hierarchy.log_beta_times_rate(VALUES)) / VALUES["beta"]}
    expected = sum(h.frozen().logpdf(v[k]) for k, h in hierarchy.hyper.items() if isinstance(h, H))
    if "typical_rate" in hierarchy.hyper:
        expected += np.log(v["typical_rate"] / v["beta"])
    expected += stats.norm(hierarchy.coef_mean, hierarchy.coef_sd).logpdf(v["coef"]).sum()
    u = np.exp(v["log_u"]) if prior.local else 1
    if prior.local:
        expected += prior.log_density(v["log_u"], hierarchy.local_params(v)).sum()
    expected += stats.gamma(v["alpha"], scale=u / v["beta"]).logpdf(v["lam"]).sum()
    expected += stats.poisson(ETA * v["lam"]).logpmf(Y).sum()
    assert sum(t.sum() for t in log_terms(model, v).values()) == pytest.approx(expected, abs=1e-6)
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    assert "lam" in pm.model_to_graphviz(model).source


def test_a_censored_model_has_a_finite_gradient_far_from_the_data():
    _, model = make(cs.PG(), RANGES)
    point, gradient = model.initial_point(), model.compile_dlogp()
    for log_lam in (-400.0, 0.0, 12.0):
        assert np.isfinite(gradient(point | {"lam_log__": np.full(5, log_lam)})).all()


@pytest.mark.parametrize("both_forms", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_censoring_is_given_the_rate_and_truncation_selects_whole_units(both_forms):
    data = replace(RANGES, truncated=2)
    shifts = np.log(ETA / 0.8)
    listed = [adaptive(cs.EH(), VALUES, 1.7, s, 2, np.inf) for s in shifts]
    counts = stats.poisson(ETA * VALUES["lam"])
    expected = np.log(counts.sf(data.lower - 1) - counts.sf(data.upper)) - listed
    _, model = make(cs.EH(), data)
    np.testing.assert_allclose(log_terms(model, VALUES)["y"], expected, atol=1e-6)
    if not both_forms:
        return

    _, model = make(cs.EH(), data, integrated=True)
    assert [rv.name for rv in model.free_RVs] == ["alpha", "gamma", "coef", "beta"]
    rows = zip(shifts, data.lower, data.upper, strict=True)
    expected = np.array([adaptive(cs.EH(), VALUES, 1.7, *row) for row in rows]) - listed
    np.testing.assert_allclose(log_terms(model, VALUES)["y"], expected, atol=1e-6)


@pytest.mark.parametrize("prior", [cs.EH(), cs.IG(), cs.IGEH()])
def test_the_integrated_likelihood_matches_adaptive_quadrature(prior):
    rng = np.random.default_rng(1)
    alpha, gamma = np.exp(rng.uniform(np.log(0.02), np.log(1e5), (2, 40)))
    y = rng.choice([0, 0, 1, 4, 60, 1e4, 1e9], 40)
    shift = np.log((y + 0.5) / alpha) - prior.center({"gamma": gamma}) + rng.uniform(-6, 6, 40)
    params = {"gamma": pt.as_tensor(gamma), "w": pt.as_tensor(np.array(0.05))}
    found = integrated.log_exact(prior, params, *map(pt.as_tensor, (alpha, shift, y))).eval()
    rows = zip(gamma, alpha, shift, y, y, strict=True)
    exact = [adaptive(prior, {"gamma": g, "w": 0.05}, *row) for g, *row in rows]
    np.testing.assert_allclose(found, exact, atol=1e-4, rtol=1e-8)
    assert np.median(np.abs(found - exact)) < 1e-8


def test_shrinkage_counts_has_the_gradient_of_its_density_under_a_users_hierarchy():
    with pm.Model() as model:
        level = pm.Normal("level", shape=2)
        prior = cs.IGEH(beta=pt.exp(level[[0, 0, 1, 1, 1]]))
        cs.ShrinkageCounts("y", prior, exposure=ETA * pt.exp(pm.Normal("slope")), observed=Y)
    assert [rv.name for rv in model.free_RVs] == ["level", "slope", "y_alpha", "y_gamma", "y_w"]
    point = {k: v + 0.3 for k, v in model.initial_point().items()}
    logp, differences = model.compile_logp(), []
    for name, value in point.items():
        for step in 1e-4 * np.eye(value.size):
            up, down = (point | {name: value + s * step.reshape(value.shape)} for s in (1, -1))
            differences.append((logp(up) - logp(down)) / 2e-4)
    np.testing.assert_allclose(model.compile_dlogp()(point), differences, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("truncated", [0, 2])
def test_integrated_draws_follow_the_integrated_density(truncated):
    prior = cs.IGEH(alpha=1.7, beta=0.8, gamma=2.3, w=0.3)
    data = replace(RANGES, X=DATA.X[:, :0], truncated=truncated)
    model = build(resolve(prior), data, units=range(5), covariates=[], integrated=True)
    draws = pm.draw(model["y"], 1500, random_seed=1)[:, 0]
    args = (prior, {"gamma": 2.3, "w": 0.3}, 1.7, np.log(0.5 / 0.8))
    mass = np.exp([adaptive(*args, y, y) for y in range(6)])
    mass = np.append(mass, 1 - mass.sum())[truncated:]
    seen = np.bincount(np.minimum(draws, 6))[truncated:]
    assert stats.chisquare(seen, 1500 * mass / mass.sum()).pvalue > 1e-3


@pytest.mark.parametrize("mu", [1e-9, 0.5, 19.5, 25.0])
def test_truncated_poisson_draws(mu):
    rng = np.random.default_rng(1)
    draws = draw_counts(rng, np.full(4000, mu), 20)
    mass = special.softmax(stats.poisson(mu).logpmf(np.arange(20, 200)))
    levels = mass.cumsum()[draws - 20] - rng.random(4000) * mass[draws - 20]
    assert draws.min() >= 20 and stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("prior", [cs.EH(), cs.IG(), cs.IGEH(), OnlyDensity()])
def test_draws_and_forms_follow_the_density(prior):
    params = {"gamma": 0.8, "w": 0.3, "beta": 5.0}
    draws = prior.draw(np.random.default_rng(1), params, (4000,))
    v = np.linspace(-6, 30, 200_001)
    cdf = np.cumsum(np.exp(prior.log_density(np.sinh(v), params)) * np.cosh(v)) * (v[1] - v[0])
    assert stats.kstest(np.interp(draws, np.sinh(v), cdf), "uniform").pvalue > 1e-3
    z = np.linspace(-6, 3, 19)
    for form in prior.forms(params):
        np.testing.assert_allclose(form.inverse(form.log_u(z)), z, atol=1e-8)
        slope = (form.log_u(z + 1e-5) - form.log_u(z - 1e-5)) / 2e-5
        np.testing.assert_allclose(np.exp(form.log_slope(z)), slope, rtol=1e-6)


def test_a_subclass_with_its_own_density_inherits_no_closed_form():
    class Shifted(cs.EH):
        def log_density(self, t, p, xp=NUMPY):
            return super().log_density(t - 50, p, xp)

    assert Shifted().draw(np.random.default_rng(1), {"gamma": 3.0}, (50,)).min() > 30
    assert not Shifted().forms({"gamma": 3.0})[0].exact


def test_log_eh():
    t = np.array([-30.0, -1, 0, 5, 300])
    dist, log1p_u = cs.LogEH.dist(0.7), np.log1p(np.exp(t))
    density = 0.7 * special.expit(t) / (1 + log1p_u) ** 1.7
    np.testing.assert_allclose(pm.logp(dist, t).eval(), np.log(density))
    np.testing.assert_allclose(
        np.exp(pm.logcdf(dist, t).eval()), 1 - (1 + log1p_u) ** -0.7, atol=1e-12
    )
    draws = pm.draw(cs.LogEH.dist(0.7, shape=3000), random_seed=1)
    assert stats.kstest(np.exp(pm.logcdf(dist, draws).eval()), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("options", [{}, {"integrated": True}, {"data": RANGES}])
def test_prior_predictive_survives_overflow(options):
    _, model = make(cs.EH(), hyperpriors="paper", **options)
    y = pm.sample_prior_predictive(200, model=model, random_seed=1).prior_predictive["y"]
    assert y.dims[-1] == "unit"
    assert y.min() == 0 and y.max() > 1e17


def test_the_implied_prior_of_beta_draws_the_typical_rate():
    hierarchy, model = make(cs.EH(typical_rate=H("Gamma", 2, 5)))
    names = ["alpha", "gamma", "coef", "beta"]
    v = dict(zip(names, pm.draw([model[k] for k in names], 500, random_seed=1), strict=True))
    rate = np.exp(hierarchy.log_beta_times_rate(v)) / v["beta"]
    assert stats.kstest(rate, stats.gamma(2, scale=0.2).cdf).pvalue > 1e-3
    assert stats.kstest(v["alpha"], hierarchy.hyper["alpha"].frozen().cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "family, args",
    [
        ("Beta", (2, 3)),
        ("Gamma", (2, 3)),
        ("HalfCauchy", (2,)),
        ("HalfNormal", (3,)),
        ("InverseGamma", (2, 3)),
        ("LogNormal", (-1, 2)),
        ("Uniform", (1, 3)),
    ],
)
def test_pymc_distributions_become_hyperpriors(family, args):
    found = cs.EH(alpha=getattr(pm, family).dist(*args)).settings["alpha"]
    assert (found.family, found.args) == (family, pytest.approx(args))


def test_other_pymc_variables():
    assert cs.EH(alpha=pm.Exponential.dist(4)).settings["alpha"] == H("Gamma", 1, 4)
    with pm.Model():
        mine = pm.HalfNormal("mine")
    assert cs.EH(alpha=mine).settings["alpha"] is mine
    for bad, message in [
        (pm.Weibull.dist(1, 2), "cannot take a weibull|built from"),
        (pm.Pareto.dist(1, 2), "cannot take a pareto"),
        (2 * pm.Gamma.dist(1, 2), "built from"),
        (pm.Gamma.dist(mine, 2), "built from"),
        (pm.Gamma.dist(1, 2, shape=3), "no shape"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            cs.EH(alpha=bad)
    with pytest.raises(cs.InputError, match="another PyMC model"):
        make(cs.EH(alpha=mine))


def test_bad_arguments_in_a_users_model():
    with pm.Model():
        with pytest.raises(cs.InputError, match="dims= or shape="):
            cs.ShrinkageRate("a")
        with pytest.raises(cs.InputError, match="PyMC model"):
            cs.ShrinkageRate("a", "kw", shape=2)
        with pytest.raises(cs.InputError, match="reference_rate"):
            cs.ShrinkageRate("a", shape=2, reference_rate=0)
        with pytest.raises(cs.InputError, match=r"position 1 holds 2\.5"):
            cs.ShrinkageCounts("a", observed=[1, 2.5])


@pytest.mark.parametrize(
    "prior, truncated", [(cs.IGEH(), 0), (OnlyDensity(beta=H("Gamma", 2, 1)), 2)]
)
def test_the_nuts_form_has_the_integrated_models_marginal(prior, truncated):
    """Integrate the form's own density over one unit's z, at two sets of hyperparameters."""
    one = np.ones(1)
    data = Observations(3 * one, (np.inf if truncated else 7) * one, 2 * one, np.zeros((1, 0)))
    data = replace(data, truncated=truncated)
    hierarchy = resolve(prior, "default", data)
    form = NutsForm(hierarchy, data)
    plain = pm.model.transform.conditioning.remove_value_transforms(form.model)
    latent = [v for v in plain.value_vars if v.name.startswith("z")]
    logp = plain.compile_logp()
    step = 0.6 if len(latent) == 2 else 0.15
    z = np.arange(-4, 9, step) if len(latent) == 2 else np.arange(-1.8, 1.9, step)
    gaps = []
    for sampled in (
        {"alpha": 1.7, "gamma": 2.3, "w": 0.1, "typical_rate": 2.0, "level": 0.2},
        {"alpha": 0.9, "gamma": 4.0, "w": 0.4, "typical_rate": 0.7, "level": -0.5},
    ):
        point = {v.name: np.array(sampled.get(v.name, [0.0])) for v in plain.value_vars}

        def at(point=point, **moved):
            return np.exp(logp(point | {k: np.array([v]) for k, v in moved.items()}))

        if len(latent) == 1:
            total = sum(at(z0=a) for a in z)
        else:
            # The density is p0(z0) p1(z1) (f0(z0) + f1(z1)), so two lines give the whole.
            p0 = np.exp(prior.components(sampled)[0].log_density(prior.forms(sampled)[0].log_u(z)))
            p0 /= np.exp(prior.components(sampled)[0].log_density(0.5 / sampled["gamma"]))
            fine = np.arange(-5, 5, 0.1)
            p1 = np.exp(-0.5 * fine**2)
            total = sum(at(z0=a) for a in z) * p1.sum() + sum(at(z1=b) for b in fine) * p0.sum()
            total -= at() * p0.sum() * p1.sum()
        v = sampled | form._values(sampled, NUMPY)
        args = (prior, hierarchy.local_params(v), v["alpha"], np.log(2 / v["beta"]))
        exact = adaptive(*args, 3, data.upper[0]) - (truncated and adaptive(*args, 2, np.inf))
        exact += sum(h.logpdf(v[k]) for k, h in hierarchy.hyper.items())
        gaps.append(np.log(total) - exact - form.by_level * np.log(v["beta"]))
    assert gaps[0] == pytest.approx(gaps[1], abs=2e-3)
