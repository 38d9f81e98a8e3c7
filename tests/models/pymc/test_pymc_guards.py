"""PyMC's own options and tools either work on our models, or are refused."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from pymc.initial_point import make_initial_point_fn
from pymc.model.transform.conditioning import change_value_transforms, remove_value_transforms
from scipy import special
from zoo import explicit

import countshrink as cs
from countshrink.custom_samplers.nuts.integrated import log_coefficient

pytestmark = [
    pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning"),
    pytest.mark.usefixtures("interpreted"),
]
SHORT = {"draws": 30, "chains": 2, "cores": 1, "random_seed": 1}


def model(y=(3, 0, 50, 7), prior="eh"):
    return cs.Model.from_arrays(list(y), [2, 1, 3, 4], [[0.0], [1], [3], [2]], prior=prior)


@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("lam", transforms.log_exp_m1),
        ("lam", None),
        ("lam_beta", transforms.log_exp_m1),
        ("lam_alpha", transforms.log),
        ("lam_alpha", transforms.Interval(0, 1e7)),
        ("lam_log_u", transforms.Interval(-99, 99)),
    ],
)
def test_another_transform_leaves_gibbs_chain_as_it_was(name, transform):
    def chain(pymc):
        start = {
            "lam_alpha": 2,
            "lam_gamma": 2,
            "lam_beta": 1,
            "lam_log_u": [0] * 3,
            "lam": [1] * 3,
        }
        options = {"initvals": start, "random_seed": 1, "progressbar": False, "chains": 1}
        return pm.sample(4, tune=0, step=cs.Gibbs(model=pymc), model=pymc, **options).posterior

    with pm.Model() as pymc:
        pm.Poisson("y", cs.ShrinkageRate("lam", "eh", shape=3), observed=[3, 0, 50])
    changed = change_value_transforms(pymc, {name: transform})
    np.testing.assert_allclose(chain(changed)[name], chain(pymc)[name], rtol=1e-5)


@pytest.mark.parametrize("integrated", [False, True])
def test_observe_replaces_counts_beside_a_censored_one(integrated):
    def logp(pymc):
        return pymc.compile_logp(pymc.observed_RVs)(point)

    def built(y):
        return remove_value_transforms(
            model(y, explicit("pg")).pymc(form="integrated" if integrated else "full")
        )

    censored = built([3, "<5", 50, 7])
    point = censored.initial_point()
    # A value in the range stands for the range. One outside it is an exact count.
    for new, meaning in [([4, 2, 9, 7], [4, "<5", 9, 7]), ([3, 8, 50, 7], [3, 8, 50, 7])]:
        observed = logp(pm.observe(censored, {"y": np.array(new)}))
        assert observed == pytest.approx(logp(built(meaning)))
        assert abs(observed - logp(censored)) > 0.1


def test_the_log_likelihood_stays_the_integrated_one():
    plain = model().fit("gibbs", **SHORT)
    asked = model().fit("gibbs", **SHORT, idata_kwargs={"log_likelihood": True})
    np.testing.assert_array_equal(*(fit.idata["log_likelihood"]["y"] for fit in (plain, asked)))


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
@pytest.mark.parametrize("option", [{"var_names": ["alpha"]}, {"return_inferencedata": False}])
def test_options_that_leave_a_fit_without_its_draws_are_refused(sampler, option, monkeypatch):
    monkeypatch.delattr(pm, "sample")
    with pytest.raises(cs.InputError, match=next(iter(option))):
        model().fit(sampler, **SHORT, **option)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"tune": 0}, "nutpie cannot run without tuning"),
        ({"initvals": {"delta": 1}}, "initvals has 'delta'. The free variables are 'alpha'"),
        ({"initvals": [{}] * 3}, "3 starts for 2 chains"),
        ({"initvals": [{}] * 2, "nuts_sampler": "nutpie"}, "nutpie takes one start"),
    ],
)
def test_what_nutpie_cannot_take_is_refused(options, message):
    with pytest.raises(cs.InputError, match=message):
        model().fit("nuts", **SHORT, **options)


def test_nutpie_starts_from_initvals(monkeypatch):
    import nutpie

    def compile_pymc_model(pymc, initial_points, jitter_rvs):
        point = make_initial_point_fn(
            model=pymc, overrides=initial_points, return_transformed=False
        )
        raise InterruptedError(point(1))

    monkeypatch.setattr(nutpie, "compile_pymc_model", compile_pymc_model)
    with pytest.raises(InterruptedError) as stopped:
        model().fit("nuts", **SHORT, initvals={"alpha": 3, "coef": [0.5], "lam": [1] * 4})
    start = stopped.value.args[0]
    assert (start["alpha"], *start["coef"]) == pytest.approx((3, 0.5))


def test_var_names_can_leave_out_log_u():
    fit = model().fit("gibbs", **SHORT, var_names=["alpha", "beta", "gamma", "coef", "lam"])
    assert "log_u" not in fit.idata["posterior"] and len(fit.table()) == 4


@pytest.mark.parametrize("shape", [9e3, 2e4, 1e17])
def test_densities_keep_their_digits_at_any_shape(shape):
    """NUTS has no bound on a shape, and would be caught by a peak that is rounding noise."""
    y = np.array([0.0, 1, 2, 7])
    rising = [np.log(shape + np.arange(k)).sum() for k in y]
    found = log_coefficient(y, np.array(shape)).eval()
    np.testing.assert_allclose(found, rising - special.gammaln(y + 1), atol=1e-9)
    t = np.linspace(-9, 9, 501) / np.sqrt(shape)
    mass = np.exp(cs.IG().log_density(t, {"gamma": shape})).sum() * (t[1] - t[0])
    assert mass == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("prior", ["igeh", "ig-mean"])
def test_gibbs_stays_where_its_arithmetic_holds(prior):
    y = np.random.default_rng(1).poisson(1e6, 30)
    hyper = cs.Model.from_arrays(y, prior=prior).fit("gibbs", **SHORT).hyper
    assert 1e7 < max(hyper["alpha"].max(), hyper["gamma"].max()) <= 1e9
