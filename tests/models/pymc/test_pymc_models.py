"""The PyMC models and distributions against SciPy."""

import warnings
from dataclasses import replace
from importlib import import_module
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from scipy import integrate, special, stats

import countshrink as cs
from countshrink.custom_samplers.nuts import integrated
from countshrink.custom_samplers.nuts.forms import build
from countshrink.models.hierarchy import resolve
from countshrink.models.likelihoods.poisson_pymc import draw_counts
from countshrink.models.observations import Observations
from countshrink.models.ops import NUMPY
from countshrink.models.registry import get_prior

pytestmark = [
    pytest.mark.usefixtures("interpreted"),
    pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning"),
]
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


def assert_gradient(model):
    point = {k: v + 0.3 for k, v in model.initial_point().items()}
    logp, differences = model.compile_logp(), []
    for name, value in point.items():
        for step in 1e-4 * np.eye(value.size):
            up, down = (point | {name: value + s * step.reshape(value.shape)} for s in (1, -1))
            differences.append((logp(up) - logp(down)) / 2e-4)
    np.testing.assert_allclose(model.compile_dlogp()(point), differences, rtol=1e-4, atol=1e-5)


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
    for z in (-150.0, 0.0, 800.0):
        assert np.isfinite(gradient(point | {"lam_standardised__": np.full(5, z)})).all()


def test_censoring_is_given_the_rate_and_truncation_selects_whole_units():
    data = replace(RANGES, truncated=2)
    shifts = np.log(ETA / 0.8)
    listed = [adaptive(cs.EH(), VALUES, 1.7, s, 2, np.inf) for s in shifts]
    counts = stats.poisson(ETA * VALUES["lam"])
    expected = np.log(counts.sf(data.lower - 1) - counts.sf(data.upper)) - listed
    _, model = make(cs.EH(), data)
    np.testing.assert_allclose(log_terms(model, VALUES)["y"], expected, atol=1e-6)

    _, model = make(cs.EH(), data, form="integrated")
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
    found = integrated.log_probability(prior, params, alpha, shift, y, y).eval()
    rows = zip(gamma, alpha, shift, y, y, strict=True)
    exact = [adaptive(prior, {"gamma": g, "w": 0.05}, *row) for g, *row in rows]
    np.testing.assert_allclose(found, exact, atol=1e-5, rtol=1e-8)
    assert np.median(np.abs(found - exact)) < 1e-8


@pytest.mark.parametrize("varying", [(), ("alpha", "gamma")])
def test_shrinkage_counts_has_the_gradient_of_its_density_under_a_users_hierarchy(varying):
    with pm.Model() as model:
        level = pm.Normal("level", shape=2)
        by_unit = pt.exp(level[[0, 0, 1, 1, 1]])
        prior = cs.IGEH(beta=by_unit, **{own: 2 * by_unit for own in varying})
        cs.ShrinkageCounts("y", prior, exposure=ETA * pt.exp(pm.Normal("slope")), observed=Y)
    ours = ["y_w"] if varying else ["y_alpha", "y_gamma", "y_w"]
    assert [rv.name for rv in model.free_RVs] == ["level", "slope", *ours]
    assert_gradient(model)


@pytest.mark.parametrize("truncated", [0, 2])
def test_integrated_draws_follow_the_integrated_density(truncated):
    prior = cs.IGEH(alpha=1.7, beta=0.8, gamma=2.3, w=0.3)
    data = replace(RANGES, X=DATA.X[:, :0], truncated=truncated)
    model = build(resolve(prior), data, units=range(5), covariates=[], form="integrated")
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


@pytest.mark.parametrize(
    "prior, params",
    [
        (cs.EH(), {"gamma": 2.0}),
        pytest.param(cs.GH(), {"gamma": 40.0, "beta": 1e6}, marks=pytest.mark.thorough),
        pytest.param(cs.GH(), {"gamma": 0.3, "beta": 2.0}, marks=pytest.mark.thorough),
        pytest.param(cs.GH(), {"gamma": 25.0, "beta": 1e-3}, marks=pytest.mark.thorough),
    ],
)
def test_log_eh_and_log_gh_are_complete_distributions(prior, params):
    kind = getattr(cs, f"Log{type(prior).__name__}")
    dist, levels = kind.dist(**params), np.array([1e-9, 1e-3, 0.2, 0.5, 0.9, 0.9999])
    t = pm.icdf(dist, levels).eval()

    def density(t):
        return np.exp(prior.log_density(t, params))

    between = integrate.tanhsinh(density, np.append(-np.inf, t[:-1]), t, rtol=1e-9).integral
    np.testing.assert_allclose(between.cumsum(), levels, rtol=1e-5)
    np.testing.assert_allclose(np.exp(pm.logcdf(dist, t).eval()), levels, rtol=1e-8)
    assert pm.icdf(dist, [0.0, 1.0]).eval().tolist() == [-np.inf, np.inf]
    assert pm.logcdf(dist, [-np.inf, np.inf]).eval() == pytest.approx([-np.inf, 0])

    ends = {"lower": t[2], "upper": t[4]}
    truncated = pm.Truncated.dist(dist, **ends, shape=1000)
    assert np.exp(pm.logp(truncated, t[3]).eval()) == pytest.approx(density(t[3]) / 0.7, rel=1e-5)
    within = np.exp(pm.logcdf(dist, pm.draw(truncated, random_seed=1)).eval())
    assert stats.kstest(within, stats.uniform(0.2, 0.7).cdf).pvalue > 1e-3
    censored = pm.logp(pm.Censored.dist(dist, **ends), t[[2, 3, 4]]).eval()
    assert np.exp(censored) == pytest.approx([0.2, density(t[3]), 0.1], rel=1e-5)


@pytest.mark.thorough
def test_the_distribution_function_of_log_gh_has_its_gradient():
    def log_cdf(t, gamma, beta):
        return cs.GH().log_cdf(t, {"gamma": gamma, "beta": beta})

    x, at = pt.vector("x"), np.array([-0.5, 2.0, 3.0])
    gradient = pt.grad(pm.logcdf(cs.LogGH.dist(x[1], x[2]), x[0]), x).eval({x: at})
    differences = [(log_cdf(*at + d) - log_cdf(*at - d)) / 2e-5 for d in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


def test_shrinkage_counts_is_a_distribution_outside_a_model():
    params = {"gamma": 2.3, "w": 0.3}
    dist = cs.ShrinkageCounts.dist(cs.IGEH(alpha=1.7, typical_rate=2, **params), exposure=ETA)
    rows = list(zip(np.log(ETA * 2 / 1.7), Y, strict=True))
    for function, lower in [(pm.logp, None), (pm.logcdf, 0)]:
        exact = [adaptive(cs.IGEH(), params, 1.7, s, y if lower is None else 0, y) for s, y in rows]
        np.testing.assert_allclose(function(dist, Y).eval(), exact, atol=1e-6)
    inflated = pm.Mixture.dist([0.25, 0.75], [pm.DiracDelta.dist(0), dist])
    expected = 0.25 * (Y == 0) + 0.75 * np.exp(pm.logp(dist, Y).eval())
    np.testing.assert_allclose(np.exp(pm.logp(inflated, Y).eval()), expected)
    with pytest.raises(
        cs.InputError, match=r"cannot learn gamma, typical_rate.*cs\.EH\(alpha=\.\.\."
    ):
        cs.ShrinkageCounts.dist(cs.EH(alpha=2))


@pytest.mark.parametrize("kind", [cs.EH, cs.GH])
def test_shrinkage_counts_gives_each_units_rate_under_its_own_hyperparameters(kind):
    gamma = np.array([1.0, 1, 4, 4, 1])
    with pm.Model(coords={"town": list("abcde")}):
        beta = pm.LogNormal("beta")
        prior = kind(alpha=1.7, beta=beta, gamma=pm.Data("gamma", gamma))
        cs.ShrinkageCounts("y", prior, exposure=ETA, observed=Y, dims="town")
        run = {"posterior": xr.Dataset({"beta": (("chain", "draw"), np.full((2, 1000), 0.8))})}
        rates = cs.ShrinkageCounts.rates("y", run, random_seed=1)
    assert rates.dims == ("chain", "draw", "town")
    for town, y, eta, own in zip("abcde", Y, ETA, gamma, strict=True):
        args = kind(), {"gamma": own, "beta": 0.8}, 1.7, np.log(eta / 0.8)
        # Robbins's formula for the posterior mean.
        exact = (y + 1) / eta * np.exp(adaptive(*args, y + 1, y + 1) - adaptive(*args, y, y))
        draws = rates.sel(town=town).values
        assert abs(draws.mean() - exact) < 4 * draws.std() / np.sqrt(draws.size)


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


@pytest.mark.parametrize(
    "options", [{}, {"form": "integrated"}, {"form": "nuts"}, {"data": RANGES}]
)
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
        (pm.Laplace.dist(1, 2), "must be positive"),
        (pm.Poisson.dist(3), "continuous"),
        (pm.Gamma.dist(pm.Gamma.dist(1, 1), 2), "plain numbers"),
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
    "dist, twin",
    [
        (lambda: pm.Weibull.dist(2, 3), stats.weibull_min(2, scale=3)),
        (lambda: pm.Pareto.dist(3, 2), stats.pareto(3, scale=2)),
        (lambda: pm.Wald.dist(2, 4), stats.invgauss(0.5, scale=4)),
        (lambda: pm.HalfStudentT.dist(1, 2), stats.halfcauchy(scale=2)),
        (lambda: pm.ChiSquared.dist(3), stats.chi2(3)),
        (lambda: pm.TruncatedNormal.dist(2, 1, lower=1, upper=5), stats.truncnorm(-1, 3, 2)),
        (lambda: pm.Truncated.dist(pm.Cauchy.dist(0, 2), lower=0), stats.halfcauchy(scale=2)),
        (lambda: pm.Mixture.dist([0.5, 0.5], pm.Gamma.dist([2, 2], 1)), stats.gamma(2)),
    ],
)
@pytest.mark.thorough
def test_any_positive_distribution_is_a_hyperprior(dist, twin):
    shared = dist()
    hierarchy, model = make(cs.EH(alpha=shared, gamma=shared))
    assert hierarchy.hyper["alpha"].bounds == pytest.approx(twin.support())
    assert log_terms(model, VALUES)["gamma"] == pytest.approx(twin.logpdf(2.3), abs=1e-6)
    alpha, gamma = pm.draw([model["alpha"], model["gamma"]], 60, random_seed=1)
    assert stats.kstest(gamma, twin.cdf).pvalue > 1e-3 and (alpha != gamma).all()


def test_saturating_poisson_has_the_poissons_distribution_function():
    y, mu = np.array([-1, 0, 3, 2**40]), np.array([2.0, 2, 0.5, 2.0**40])
    found = pm.logcdf(cs.SaturatingPoisson.dist(mu), y).eval()
    np.testing.assert_allclose(found, stats.poisson(mu).logcdf(y), rtol=1e-6)
    censored = pm.Censored.dist(cs.SaturatingPoisson.dist(2.0), lower=1, upper=None)
    assert pm.logp(censored, 1).eval() == pytest.approx(stats.poisson(2).logcdf(1))


@pytest.mark.parametrize("name", ["pg", "ig", "eh", "gh", "igeh"])
def test_the_written_out_model_is_the_builders(name):
    hyperpriors, more = ("default", [DATA.reference_rate]) if name == "igeh" else ("paper", [])
    written = import_module(f"countshrink.models.{name}").pymc_model(
        Y, DATA.exposure, DATA.X, *more
    )
    ours, theirs = (
        log_terms(m, VALUES) for m in (make(get_prior(name), DATA, hyperpriors)[1], written)
    )
    assert set(ours) == set(theirs)
    for variable in ours:
        np.testing.assert_allclose(theirs[variable], ours[variable], atol=1e-6, err_msg=variable)


@pytest.mark.parametrize(
    "prior, hyperpriors, form",
    [
        (cs.EH(), "default", "full"),
        (cs.GH(), "default", "full"),
        (cs.IG(typical_rate=H("Uniform", 0.1, 50)), "default", "full"),
        (cs.IGEH(), "default", "full"),
        (cs.GH(), "default", "nuts"),
        (cs.IG(), "paper", "nuts"),
    ],
    ids=repr,
)
def test_the_transforms_have_their_jacobians_and_inverses(prior, hyperpriors, form):
    data = replace(DATA, X=np.column_stack([DATA.X, [1, 0, 0, 1, 1]]))
    model, rng = build(resolve(prior, hyperpriors, data), data, form), np.random.default_rng(1)
    point = {k: v + rng.normal(0, 0.5, v.shape) for k, v in model.initial_point().items()}
    if form == "full":  # Beyond a score of 6 the map is a straight line.
        point["log_u_score__"] = np.array([-7.0, -2.5, 0.3, 6.5, 2.0])
    natural = model.compile_fn(model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars)
    columns = []
    for name, value in point.items():
        for step in 1e-5 * np.eye(value.size):
            up, down = (
                natural(point | {name: value + s * step.reshape(value.shape)}) for s in (1, -1)
            )
            columns.append((np.hstack(up) - np.hstack(down)) / 2e-5)
    with_it, without = (model.compile_logp(jacobian=j)(point) for j in (True, False))
    assert with_it - without == pytest.approx(np.linalg.slogdet(columns)[1], abs=1e-5)
    values = dict(zip(model.free_RVs, natural(point), strict=True))
    back = make_initial_point_fn(model=model, overrides=values, return_transformed=True)(1)
    for name, value in point.items():
        np.testing.assert_allclose(back[name], value, atol=1e-6)


def steep(t, p, xp):
    """A density that overflows far to the left."""
    return -p["shape"] * (t + xp.exp(-t))


@pytest.mark.parametrize(
    "prior",
    [
        cs.PG(),
        cs.EH(gamma=H("Gamma", 1, 3)),
        cs.GH(),
        cs.CustomPrior(steep, shape=H("Gamma", 9, 3)),
    ],
    ids=repr,
)
@pytest.mark.thorough
def test_the_gradient_of_censored_and_truncated_counts(prior):
    """With a small gamma, much of an open range's mass under EH lies beyond the last node."""
    wide = replace(RANGES, upper=np.array([90, 3, np.inf, 5, 250]), truncated=2)
    assert_gradient(make(prior, wide, form="nuts")[1])


def test_nuts_is_warned_off_rates_that_cannot_see_their_data():
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("error", cs.CountshrinkWarning)
        lam = cs.ShrinkageRate("lam", shape=5)
        pm.Poisson("y", lam * pm.LogNormal("other"), observed=Y)
        pm.sample(2, tune=0, chains=1, step=cs.Gibbs(), progressbar=False)
        for sampler in ("pymc", "nutpie"):
            with pytest.raises(cs.CountshrinkWarning, match=r"step=cs\.Gibbs\(\)"):
                pm.sample(model=model, nuts_sampler=sampler)


@pytest.mark.parametrize("prior", [cs.IGEH(), cs.GH()], ids=repr)
def test_nuts_sees_the_integrated_posterior_beside_normal_scores(prior):
    full, without = (make(prior, form=form)[1] for form in ("full", "integrated"))
    logp, integrated_logp, rng = (
        full.compile_logp(),
        without.compile_logp(),
        np.random.default_rng(1),
    )
    start, rests = full.initial_point(), []
    for _ in range(4):
        point = start | {v.name: start[v.name] + rng.normal(0, 0.5) for v in without.value_vars[1:]}
        point["log_u_score__"] = rng.uniform(-4, 4, 5)
        if not rests:  # Far enough for IGEH's gamma to pass what the quadrature resolves.
            point["gamma_softened__"] = np.array(-15.0)
        above = integrated_logp({v.name: point[v.name] for v in without.value_vars})
        rests.append(logp(point) - above - stats.norm.logpdf(point["log_u_score__"]).sum())
    # What is left is the rates' own part, which depends on alpha alone.
    assert np.ptp(rests) < 1e-6


def test_the_value_and_the_jacobian_of_the_scores_share_one_quadrature():
    logp = pm.pytensorf.rewrite_pregrad(make(cs.EH())[1].logp())
    assert sum(node.op.__class__ is OpFromGraph for node in toposort([logp])) == 1


@pytest.mark.thorough
def test_the_gradient_follows_the_scores_where_the_model_has_changed():
    model = make(cs.IGEH(), RANGES)[1]
    with model:
        pm.set_data({"exposure": DATA.exposure[::-1]})
        pm.Potential("more", -(model["log_u"] ** 2).sum())
    assert_gradient(model)


def test_new_data_change_predictions_and_leave_the_rates():
    model = cs.Model.from_arrays(Y, DATA.exposure, DATA.X)
    fit, pymc = model.fit(draws=50, chains=1, random_seed=1), model.pymc()
    pm.set_data({"exposure": 1e6 * DATA.exposure, "X": 2 * DATA.X}, model=pymc)
    y = pm.sample_posterior_predictive(fit.idata, pymc, random_seed=1, progressbar=False)
    mean = (
        fit.idata.posterior["lam"] * np.exp(2 * fit.hyper["coef"] @ DATA.X.T) * 1e6 * DATA.exposure
    )
    assert np.abs((y.posterior_predictive["y"] - mean) / np.sqrt(mean + 1)).max() < 5


def test_a_users_hyperparameter_keeps_a_name_that_we_also_use():
    model = cs.Model.from_arrays(
        Y, prior=cs.CustomPrior(lambda t, p, xp: -((t / p["spread"]) ** 2), spread=2)
    )
    assert {"spread", "spread_of_model"} <= set(model.pymc().named_vars)
    assert (model.fit(draws=20).idata.posterior["spread"] == 2).all()


def test_a_form_is_chosen_by_name():
    model = cs.Model.from_arrays(Y)
    assert "lam" not in model.pymc(form="integrated").named_vars
    with pytest.raises(cs.InputError, match="form"):
        model.pymc(form="fast")


def test_jax_has_the_same_density_and_gradient():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    model = make(cs.IGEH(), RANGES)[1]
    point = model.initial_point()
    value, gradient = jax.value_and_grad(get_jaxified_logp(model))(list(point.values()))
    assert value == pytest.approx(model.compile_logp()(point))
    np.testing.assert_allclose(np.hstack(gradient), model.compile_dlogp()(point), rtol=1e-7)
