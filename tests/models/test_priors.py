"""What every prior in the registry must do, and what a user's own prior is held to."""

import mpmath
import numpy as np
import pytest
from scipy import stats
from zoo import BAYESIAN, LOCAL, explicit, log_normal, log_student

import countshrink as cs
from countshrink.models.ops import pytensor_ops
from countshrink.models.registry import PRIORS

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
T = np.array([-30, -3, -0.4, 0, 1.5, 9, 40.0])


def some_params(prior, rng, size=None):
    names = [*prior.defaults, *["beta"] * prior.uses_beta]
    return {k: prior.settings[k].frozen().rvs(size, random_state=rng) for k in names}


def mass_below(prior, p):
    """Nodes out to 1e17, so that even a tail that falls as a power of log u is counted."""
    v, step = np.linspace(-20, 40, 12_001, retstep=True)
    mass = np.exp(prior.log_density(np.sinh(v), p)) * np.cosh(v) * step
    return np.sinh(v), np.cumsum(mass) - mass / 2


@pytest.mark.parametrize("name", LOCAL)
def test_density_integrates_to_one_and_draws_follow_it(name):
    prior, rng = explicit(name), np.random.default_rng(0)
    for _ in range(5):
        p = some_params(prior, rng)
        t, cdf = mass_below(prior, p)
        assert cdf[-1] == pytest.approx(1, abs=1e-9)
    assert stats.kstest(np.interp(prior.draw(rng, p, (4000,)), t, cdf), "uniform").pvalue > 1e-3
    assert 0.02 < np.interp(prior.center(p), t, cdf) < 0.98


@pytest.mark.parametrize("name", LOCAL)
def test_a_batch_equals_its_rows(name):
    prior = explicit(name)
    p = some_params(prior, np.random.default_rng(1), (3, 1))
    rows = [prior.log_density(T, {k: v[i, 0] for k, v in p.items()}) for i in range(3)]
    np.testing.assert_allclose(prior.log_density(T[None], p), rows, rtol=1e-12)


@pytest.mark.parametrize("name", LOCAL)
def test_pytensor_has_numpys_values_and_gradient(name):
    import pytensor
    import pytensor.tensor as pt

    prior, t = explicit(name), T[1:]
    p = some_params(prior, np.random.default_rng(2))
    symbols = {k: pt.dscalar(k) for k in p}
    density = prior.log_density(pt.as_tensor_variable(t), symbols, pytensor_ops())
    outputs = [density, *pytensor.grad(density.sum(), list(symbols.values()))]
    function = pytensor.function(list(symbols.values()), outputs, mode=pytensor.Mode("py", None))
    for point in (p, {k: 0.3 if k == "w" else 1.0 for k in p}, {k: v / 5 for k, v in p.items()}):
        values, *gradient = function(**point)
        np.testing.assert_allclose(values, prior.log_density(t, point), rtol=1e-10)
        for key, slope in zip(point, gradient, strict=True):
            up, down = (prior.log_density(t, point | {key: point[key] + h}) for h in (1e-6, -1e-6))
            assert slope == pytest.approx((up - down).sum() / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("gamma", [1e-3, 1, 40, 3000])
@pytest.mark.parametrize("beta", [1e-9, 0.3, 1, 1e9])
def test_gh_is_the_papers_kernel_over_the_hypergeometric_function(gamma, beta):
    with mpmath.workdps(30):
        g, b = mpmath.mpf(gamma), mpmath.mpf(beta)
        total = mpmath.pi * mpmath.hyp2f1(g, 0.5, 1, 1 - 1 / b) / mpmath.sqrt(b)
        u = [mpmath.exp(t) for t in T]
        exact = [mpmath.log(v**0.5 * (1 + v) ** -g * (b + v) ** (g - 1) / total) for v in u]
    found = cs.GH().log_density(T, {"gamma": gamma, "beta": beta})
    np.testing.assert_allclose(found, np.array(exact, dtype=float), rtol=1e-11, atol=1e-9)


def test_the_other_kernels_are_the_papers():
    u = np.exp(T)
    tpb = u**2 / (1 + 0.3 * u) ** 4 / (1 + u) ** (2 + 0.7 - 4)
    geh = u**2 / (1 + 0.3 * u) ** 2 / (1 + 4 * np.log(1 + 0.7 + u)) ** (1 + 1.5)
    for prior, values, kernel in [
        (cs.TPB, (2, 0.7, 0.3, 4), tpb),
        (cs.GEH, (2, 0.3, 4, 0.7, 1.5), geh),
    ]:
        found = prior().log_density(T, dict(zip(prior.defaults, values, strict=True)))
        assert np.ptp(found - np.log(kernel)) < 1e-12
    exact = stats.invgamma(3.5, scale=2.5).logpdf(u) + T
    np.testing.assert_allclose(cs.IGMean().log_density(T, {"gamma": 2.5}), exact)


@pytest.mark.parametrize("gamma", [1e-3, 0.05, 1, 500])
def test_geh_contains_eh_however_much_mass_its_tail_holds(gamma):
    p = dict(zip(cs.GEH.defaults, (1, 1, 1, 0, gamma), strict=True))
    exact = cs.EH().log_density(T, {"gamma": gamma})
    np.testing.assert_allclose(cs.GEH().log_density(T, p), exact, atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["gh", "tpb", "geh", "custom"])
def test_no_density_is_inflated_however_far_a_sampler_strays(name):
    prior, rng = explicit(name), np.random.default_rng(4)
    v, step = np.linspace(-30, 30, 12_001, retstep=True)
    for _ in range(40):
        p = {k: np.exp(rng.uniform(-1, 15)) for k in some_params(prior, rng)}
        middle = np.linspace(-60, 60, 24_001)
        t = middle[prior.log_density(middle, p).argmax()] + 0.01 * np.sinh(v)
        mass = np.exp(prior.log_density(t, p)) @ np.cosh(v) * 0.01 * step
        assert mass == pytest.approx(1, abs=1e-4) or (name == "geh" and mass == 0), p


def test_log_gh_is_a_pymc_distribution():
    import pymc as pm

    p = {"gamma": 3.0, "beta": 0.2}
    with pm.Model() as model:
        cs.LogGH("log_u", **p, shape=len(T))
    found = model.compile_logp(sum=False, mode="FAST_COMPILE")({"log_u": T})[0]
    np.testing.assert_allclose(found, cs.GH().log_density(T, p))
    draws = pm.draw(cs.LogGH.dist(**p, size=2000), random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(np.interp(draws, *mass_below(cs.GH(), p)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("name", [*PRIORS, "custom"])
def test_covariates_are_recovered(name):
    rng = np.random.default_rng(3)
    x, exposure = rng.normal(2, 1, (100, 1)), rng.uniform(5, 20, 100)
    rate = rng.gamma(20, 1 / 20, 100) * np.exp(0.7 * x[:, 0])
    prior = explicit(name) if name in ("custom", "tpb", "geh") else name
    model = cs.Model.from_arrays(rng.poisson(rate * exposure), exposure, x, prior=prior)
    fit = model.fit(draws=100, chains=1, cores=1, random_seed=1)
    # The rates' own spread gives the coefficient an error of about 0.03.
    error = max(fit.hyper["coef"].std(), 0.03) if name in BAYESIAN else 0.03
    assert error < 0.15
    assert fit.hyper["coef"].mean() == pytest.approx(0.7, abs=4 * error)
    assert np.median(fit.table()["rate"] / rate) == pytest.approx(1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gh", "ig-mean", "tpb", "geh"])
@pytest.mark.parametrize(
    ("file", "formula", "options"),
    [
        ("authors_example", "y ~ 1", {"exposure": "eta"}),
        ("scotland_lip", "cases ~ 1", {"expected": "expected"}),
    ],
)
def test_default_hyperpriors_converge(shared, name, file, formula, options):
    fit = cs.Model(formula, shared / f"data/{file}.csv", prior=name, **options).fit(random_seed=1)
    assert fit.converged, fit.verdict


def eh_kernel(t, p, xp):
    return -xp.softplus(-t) - (1 + p["gamma"]) * xp.log1p(xp.softplus(t))


@pytest.mark.parametrize("gamma", [0.1, 1, 30])
def test_a_custom_prior_is_normalised_with_its_slow_tail(gamma):
    p = {"gamma": gamma}
    found = cs.CustomPrior(eh_kernel, **p).log_density(T, p)
    np.testing.assert_allclose(found, cs.EH().log_density(T, p), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("density", "options", "message"),
    [
        (lambda t, p, xp: 0 * t, {}, "improper"),
        (lambda t, p, xp: -xp.softplus(t), {}, "improper"),
        (lambda t, p, xp: -xp.log1p(t**2) / 2, {}, "improper"),
        (
            lambda t, p, xp: t - p["b"] * xp.softplus(t),
            {"b": log_normal(2)},
            "at b=0.552.*improper",
        ),
        (lambda t, p, xp: -xp.abs(t), {}, "not smooth"),
        (lambda t, p, xp: -(t**2) + xp.where(t > 1, 1, 0), {}, "not smooth"),
        (lambda t, p, xp: -1e4 * t**2, {}, "too narrow"),
        (lambda t, p, xp: xp.where(t < 2, t, -np.inf), {}, "drops to -inf"),
        (lambda t, p, xp: t - 2 * xp.log1p(xp.exp(t)), {}, "softplus"),
        (lambda t, p, xp: xp.log(t), {}, "not a number"),
        (lambda t, p, xp: -p["typo"] * t**2, {"b": 1}, "p holds b"),
        (lambda t: -(t**2), {}, r"log_density\(t, p, xp\)"),
        (lambda t, p, xp: 1.0, {}, "one value for each t"),
        (log_student, {"nu": -1}, "nu must be positive"),
        (log_student, {"nu": 2, "name": "eh"}, "built-in"),
        ("eh", {}, "must be a function"),
    ],
)
def test_an_unusable_density_is_refused(density, options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.CustomPrior(density, **options)


def test_a_custom_fit_reloads_with_its_prior(tmp_path):
    prior = cs.CustomPrior(log_student, name="log-t", nu=log_normal(4))
    model = cs.Model.from_arrays([0, 3, 4, 2, 50], prior=prior)
    fit = model.fit(draws=60, chains=2, cores=1, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    assert cs.load(tmp_path / "fit.nc", prior=prior).table().equals(fit.table())
    with pytest.raises(cs.InputError, match="prior="):
        cs.load(tmp_path / "fit.nc")
