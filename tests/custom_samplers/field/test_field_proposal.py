"""The hyperparameters' proposal, sharpened by trials on a posterior that is known."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

import countshrink as cs
from countshrink.custom_samplers.field import trials
from countshrink.custom_samplers.field.proposal import Proposal
from countshrink.custom_samplers.field.trials import Trial

SIZE = 6


def posterior_draws(count, rng):
    """The logs of gamma variates with a shape of 3, which have a mean of 0.9228."""
    return np.log(rng.gamma(3, size=(count, SIZE)))


def log_posterior(positions):
    return (3 * positions - np.exp(positions)).sum(1)


def proposals(noise):
    """Without trials and with them, whose rises have this much noise."""
    rng = np.random.default_rng(0)
    first = Proposal(np.arange(SIZE), None, [], np.zeros(SIZE, bool), None, None, None)
    positions = posterior_draws(150, rng)
    plain = first.refitted(positions, [])
    ends = plain.draw(750, rng)
    starts = posterior_draws(len(ends), rng)
    rises = log_posterior(ends) - log_posterior(starts) + rng.normal(0, noise, len(ends))
    return plain, first.refitted(positions, list(map(Trial, starts, ends, rises)))


def weighted(source, density):
    """Importance sampling's efficiency, and its errors in the mean squares, as z-scores."""
    draws = source.draw(40_000, np.random.default_rng(1))
    log_weights = log_posterior(draws) - density.log_density(draws)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    gaps = (draws - 0.92278) ** 2 - 0.39493  # The digamma and trigamma of 3.
    return 1 / (len(draws) * weights @ weights), weights @ gaps / np.sqrt(weights**2 @ gaps**2)


def test_trials_make_a_closer_proposal_whose_density_is_that_of_its_draws():
    plain, sharp = proposals(noise=0.4)
    efficiency, errors = weighted(sharp, sharp)
    assert efficiency > 1.3 * weighted(plain, plain)[0]
    assert np.abs(errors).max() < 4
    assert np.abs(weighted(sharp, plain)[1]).max() > 6


@pytest.mark.parametrize("noise", [3, 10])
def test_trials_that_are_mostly_noise_are_not_used(noise):
    assert proposals(noise)[1].sharpened is None


def test_chains_on_a_sharpened_proposal_agree_with_the_collapsed_sampler(monkeypatch):
    monkeypatch.setattr(trials, "_LEAST_SIZE", 1)
    rng = np.random.default_rng(2)
    size = rng.uniform(1, 6, 60)
    model = cs.Model.from_arrays(rng.poisson(size * rng.gamma(4, 0.25, 60)), size)

    def moments(sampler):
        hyper = model.fit(sampler, draws=5000, random_seed=1).hyper
        logs = np.log([hyper[name] for name in ("alpha", "gamma", "w")])
        values = np.concatenate([logs, np.abs(logs - logs.mean((1, 2), keepdims=True))])
        return values.mean((1, 2)), array_stats.mcse(values)

    def worst_error():
        ours, error = moments("field")
        return np.abs((ours - wanted) / np.hypot(error, wanted_error)).max()

    wanted, wanted_error = moments("collapsed")
    assert worst_error() < 4
    sound = Proposal.log_density
    monkeypatch.setattr(
        Proposal, "log_density", lambda own, at: sound(own._replace(sharpened=None), at)
    )
    assert worst_error() > 5
