import matplotlib.pyplot as plt
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import countshrink as cs
from countshrink import theory

plt.switch_backend("Agg")


def beta_prime(t, p, xp):
    return 2 * t - (2 + p["b"]) * xp.softplus(t)


GEH = cs.GEH(gamma1=2, gamma2=0.5, gamma3=1.5, gamma4=1, gamma5=1)
LIMITS = [
    (cs.IG(gamma=0.5), -0.5),
    (cs.IG(gamma=7), -7),
    (cs.IGMean(gamma=2), -3),
    (cs.GH(gamma=1), -0.5),
    (cs.GH(gamma=9, beta=0.1), -0.5),
    (cs.TPB(a0=2, b0=0.8, phi0=3, gamma0=1.5), -0.8),
    (cs.CustomPrior(beta_prime, b=1.25), -1.25),
]
ROBUST = [(cs.EH(gamma=1), 2), (cs.EH(gamma=0.5), 1.5), (cs.IGEH(gamma=5, w=0.05), 2), (GEH, 2)]
LOCAL = [prior for prior, _ in LIMITS + ROBUST]


@pytest.mark.parametrize(("prior", "limit"), LIMITS, ids=repr)
def test_theorem_1_for_power_tails(prior, limit):
    assert theory.asymptotic_bias(prior) == pytest.approx(limit, abs=1e-8)
    assert theory.tail_index(prior) == pytest.approx(limit - 1, abs=1e-8)
    assert theory.bias(prior, [1e12, 1e18, 1e100]) == pytest.approx(limit, abs=1e-8)


@pytest.mark.parametrize(("prior", "power"), ROBUST, ids=repr)
def test_theorem_1_for_exact_robustness_which_comes_as_one_over_log_y(prior, power):
    y = np.array([1e6, 1e12, 1e50, 1e250])
    bias = theory.bias(prior, y)
    assert theory.asymptotic_bias(prior) == 0
    assert (np.diff(bias) > 0).all() and (bias < 0).all()
    assert bias[-1] * np.log(y[-1]) == pytest.approx(-power, rel=0.01)


def test_pg_is_not_even_weakly_robust():
    y = np.array([1.0, 1e3, 1e12])
    assert theory.asymptotic_bias("pg") == -np.inf
    assert theory.bias("pg", y) == pytest.approx((y + 2) / 3 - y, abs=1e-12)
    assert theory.relative_bias("pg", 1e12) == pytest.approx(2 / 3)


def test_a_log_normal_tail_is_weakly_robust_and_no_more():
    prior = cs.CustomPrior(lambda t, p, xp: -(t**2) / 2)
    y = np.array([1e3, 1e6, 1e12])
    assert theory.asymptotic_bias(prior) == -np.inf
    assert (np.diff(theory.bias(prior, y)) < -5).all()
    assert theory.relative_bias(prior, 1e12) < 1e-10


@pytest.mark.parametrize("prior", LOCAL, ids=repr)
def test_weak_robustness_and_the_proofs_identity(prior):
    y = np.array([0, 1, 7, 300])
    assert theory.bias(prior, y) == pytest.approx(theory.posterior_mean(prior, y) - y, abs=1e-8)
    assert theory.relative_bias(prior, 1e9) < 1e-8


def test_bias_keeps_its_digits_against_forty_digit_arithmetic():
    with mpmath.workdps(40):
        y = mpmath.mpf(10) ** 15

        def moment(k):
            def f(t):
                u = mpmath.exp(t)
                prior = u / (1 + u) / (1 + mpmath.log1p(u)) ** 2
                return prior * (u / (2 + u)) ** (y + k) * (2 * y / (2 + u)) ** 2

            return mpmath.quad(f, mpmath.linspace(28, 88, 21))

        exact = float((y + 2) * moment(1) / moment(0) - y)
    assert theory.bias(cs.EH(gamma=1), 1e15) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(("alpha", "gamma"), [(2, 0.5), (0.05, 3), (1e4, 1e5), (500, 0.1)])
def test_ig_marginal_is_the_papers_closed_form(alpha, gamma):
    exact = stats.betaprime(alpha, gamma, scale=gamma / 3)
    lam = exact.ppf([0.001, 0.3, 0.9])
    found = theory.prior_density(cs.IG(alpha=alpha, beta=3, gamma=gamma), lam)
    assert found == pytest.approx(exact.pdf(lam), rel=1e-8)


def test_eh_marginal_at_zero_and_pg_posterior():
    assert theory.prior_density(cs.EH(alpha=3, gamma=0.5), 1e-10) == pytest.approx(2 * 0.5 / 2)
    lam = np.array([0.5, 2, 6])
    exact = stats.gamma(7, scale=1 / 3).pdf(lam)
    assert theory.posterior_density("pg", lam, 5) == pytest.approx(exact)


@pytest.mark.parametrize("prior", [cs.GH(gamma=1), cs.IGEH(gamma=1e4, w=0.05), GEH], ids=repr)
def test_posterior_density_has_unit_mass_and_the_posterior_mean(prior):
    x = np.linspace(-3, 4.2, 73)
    mass = theory.posterior_density(prior, np.exp(x), 10) * np.exp(x)
    assert integrate.trapezoid(mass, x) == pytest.approx(1, abs=1e-8)
    assert integrate.trapezoid(mass * np.exp(x), x) == pytest.approx(
        theory.posterior_mean(prior, 10), rel=1e-8
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.bias("igeh", 1), "none for gamma, w"),
        (lambda: theory.bias("kw", 1), "fully Bayesian"),
        (lambda: theory.bias("pg", -1), "0 or more"),
        (lambda: theory.prior_density("pg", 0), "positive"),
        (lambda: theory.posterior_density("pg", 1, [1, 2]), "single count"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cs.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("plot", "function"),
    [
        (theory.plot_prior, theory.prior_density),
        (theory.plot_posterior, lambda prior, lam: theory.posterior_density(prior, lam, 10)),
        (theory.plot_posterior_mean, theory.posterior_mean),
        (theory.plot_bias, theory.bias),
    ],
)
def test_plots_draw_their_function_on_the_given_axes(plot, function):
    x, ax = [1.0, 5.0], plt.subplots()[1]
    assert plot({"mine": GEH}, x, ax=ax) is ax
    assert ax.lines[0].get_label() == "mine"
    assert ax.lines[0].get_ydata() == pytest.approx(function(GEH, x))
    assert len(plot(None, x).get_legend().get_texts()) == 5
    plt.close("all")
