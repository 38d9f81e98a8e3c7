"""Jumps against quadrature, which fails when their moves are broken.

With the rows' prior fixed, groups are independent given their sigma, so two dimensions suffice.
"""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import countshrink as cs
from countshrink.custom_samplers.field import jumping, sampler
from countshrink.custom_samplers.quadrature.batches import take
from countshrink.custom_samplers.quadrature.marginal import Pointwise
from countshrink.models.terms import jumps

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

#: Each group's counts, where 100 is typical. Two may have jumped, and the last has no exposure to
#: speak of, so that its jump is nearly the prior's.
DOUBTFUL = [[98, 103], [101, 97], [104, 100], [96, 99], [102, 101], [131, 137], [66, 72], [0, 0]]
#: The last group has either jumped, or has both of its rows in the tail.
TORN = [[95, 99], [104, 108], [98, 103], [92, 97], [101, 106], [99, 96], [105, 95], [900, 1150]]
#: An effect past this is counted as far out.
FAR = 0.3
#: The width of the quadrature's cells.
STEP = 0.005


def fitted(counts, w):
    prior = cs.IGEH(typical_rate=100.0, alpha=1000.0, gamma=1000.0, w=w)
    y = np.ravel(counts)
    data = {"y": y, "g": np.arange(len(y)) // 2, "size": np.where(y, 1.0, 1e-3)}
    model = cs.Model("y ~ (1 | g)", data, exposure="size", prior=prior)
    return model.fit(draws=900, tune=100, chains=2, random_seed=1)


def prior_of_cells(term, x, step, sigma):
    """For each sigma, the chance that an effect lies in the cell around each ``x``."""

    def cells(sd):
        return stats.norm.cdf(x + step / 2, 0, sd) - stats.norm.cdf(x - step / 2, 0, sd)

    chance = term.jumps.chance[0]
    return (1 - chance) * cells(sigma) + chance * cells(np.hypot(sigma, term.jumps.sd))


def exact_means(fit):
    """Of the log sigma, of each effect, and of whether the last is far out."""
    data = fit.result.data
    (term,) = data.effects.terms
    theta = take(fit.result.posterior.theta, slice(1))
    x = np.arange(-7, 7, STEP) + STEP / 2
    theta = {name: values.repeat(len(x), 0) for name, values in theta.items()}
    theta["effects"] = x[:, None].repeat(len(term), 1)
    by_row = Pointwise(fit.result.hierarchy, data)(theta)
    likelihood = np.exp(by_row.reshape(len(x), -1, 2).sum(2))
    log_sigma = np.linspace(np.log(1e-5), np.log(5), 150)
    sigma = np.exp(log_sigma)[:, None]
    prior = prior_of_cells(term, x, STEP, sigma)
    evidence = prior @ likelihood
    weights = special.softmax(np.log(evidence).sum(1) + log_sigma - term.sigma_rate * sigma[:, 0])
    effects = weights @ ((prior * x) @ likelihood / evidence)
    far = weights @ ((prior * (np.abs(x) > FAR)) @ likelihood / evidence)
    return np.r_[weights @ log_sigma, effects, far[-1]]


def largest_gap(fit):
    """In Monte Carlo errors."""
    effects = np.moveaxis(fit.hyper["effects"], 2, 0)
    draws = np.array([np.log(fit.hyper["g_sigma"]), *effects, np.abs(effects[-1]) > FAR], float)
    errors = np.sqrt(draws.var((1, 2)) / array_stats.ess(draws, method="mean"))
    gaps = (draws.mean((1, 2)) - exact_means(fit)) / errors
    assert array_stats.ess(draws).min() > 100
    return np.abs(gaps).max()


@pytest.fixture(autouse=True)
def frequent_jumps(monkeypatch):
    """A quarter of the groups jump. The chains keep their length, which bounds the tests' time."""
    monkeypatch.setattr(jumps, "_RARITY", -4)
    monkeypatch.setattr(sampler, "_MOST_SWEEPS", 1)


def without_ratio(monkeypatch, name):
    propose = getattr(jumping.Jumping, name)
    monkeypatch.setattr(jumping.Jumping, name, lambda *given: (propose(*given)[0], 0.0))


def test_jumps_that_move_with_their_sigma(monkeypatch):
    assert largest_gap(fitted(DOUBTFUL, 1e-4)) < 4
    without_ratio(monkeypatch, "propose")
    assert largest_gap(fitted(DOUBTFUL, 1e-4)) > 4


@pytest.mark.thorough
def test_a_jump_that_moves_with_its_rows_components(monkeypatch):
    monkeypatch.setattr(jumps, "_RARITY", -6)
    fit = fitted(TORN, 0.4)
    assert 0.05 < (np.abs(fit.hyper["effects"][..., -1]) < FAR).mean() < 0.5
    assert largest_gap(fit) < 4
    without_ratio(monkeypatch, "follow")
    assert largest_gap(fitted(TORN, 0.4)) > 4
