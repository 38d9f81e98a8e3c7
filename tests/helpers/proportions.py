"""Tables of proportions, and their posteriors by sums over a fine grid, with none of our code."""

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import special, stats

#: Values of a unit's departure ``t``, which lie close together near 0, and the weight of each.
_STEPS = np.linspace(-17, 17, 3401)
T = 0.05 * np.sinh(_STEPS)
WEIGHTS = 0.05 * np.cosh(_STEPS) * 0.01


def schools(units, share, seed=0, spread=0.3):
    rng = np.random.default_rng(seed)
    n = rng.integers(15, 251, units)
    truth = special.expit(special.logit(share) + spread * rng.standard_normal(units))
    return pd.DataFrame({"id": range(units), "n": n, "y": rng.binomial(n, truth), "truth": truth})


def patients(units, each, seed=0, spread=0.3):
    """Hospitals differ in how frail their patients are, and frailty raises the log odds by 0.8."""
    rng = np.random.default_rng(seed)
    unit = np.arange(units).repeat(each)
    frailty = rng.normal(0, 0.7, units)[unit] + rng.standard_normal(len(unit))
    own = spread * rng.standard_normal(units)[unit]
    truth = special.expit(-1 + 0.8 * frailty + own)
    return pd.DataFrame(
        {"id": unit, "frailty": frailty, "y": rng.binomial(1, truth), "truth": truth, "own": own}
    )


def tail_density(t):
    """That of the log of an EH(1) variable, with either sign."""
    return sum(special.expit(x) / (1 + np.logaddexp(0, x)) ** 2 for x in (t, -t)) / 2


def tail_beyond(t):
    """Its mass above a large ``t``."""
    return 1 / (2 * (1 + t))


def exact_means(lower, upper, trials, truncated=0):
    """Posterior means under the default prior: of the typical log odds, spread, w, and rates."""
    y = (lower + upper) / 2
    centre = np.log((y.sum() + 0.5) / ((trials - y).sum() + 0.5))
    levels = centre + np.linspace(-1.2, 1.2, 61)
    spreads = (np.arange(50) + 0.5) * 0.03
    shares = (np.arange(50) + 0.5) * 0.01
    normal = stats.norm.pdf(T, 0, spreads[:, None]) * WEIGHTS
    tail = tail_density(T) * WEIGHTS
    tail[[0, -1]] += tail_beyond(T[-1])

    def mixed(values):
        """Integrals of values shaped (t, unit), for each w and spread."""
        w = shares[:, None, None]
        return (1 - w) * (normal @ values) + w * (tail @ values)

    log_posterior, rates = [], []
    for level in levels:
        rate = special.expit(level + T)[:, None]
        counts = stats.binom(trials, rate.clip(1e-200))
        ranged = counts.cdf(upper) - counts.cdf(lower - 1)
        likelihood = np.where(lower == upper, counts.pmf(lower), ranged)
        marginal = mixed(likelihood)
        log_posterior.append(np.log(marginal / mixed(counts.sf(truncated - 1))).sum(-1))
        rates.append(mixed(likelihood * rate) / marginal)
    level, w, spread = np.meshgrid(levels, shares, spreads, indexing="ij")
    log_posterior += stats.norm.logpdf(level, centre, 3) + stats.beta.logpdf(w, 1, 19)
    chance = special.softmax(log_posterior + stats.halfnorm.logpdf(spread, 0, 0.5))
    hyper = [(chance * values).sum() for values in (level, spread, w)]
    return np.array([*hyper, *np.tensordot(chance, rates, 3)])


def summaries(fit):
    """Draws of what ``exact_means`` gives, shaped (variable, chain, draw)."""
    draws = {name: values.values for name, values in fit.idata.posterior.data_vars.items()}
    hyper = np.log(draws["typical_odds"]), draws["alpha"] ** -0.5, draws["w"]
    return np.array([*hyper, *np.moveaxis(draws["rate"], 2, 0)])


def errors(draws):
    """The Monte Carlo error of each mean."""
    return np.sqrt(draws.var((1, 2)) / array_stats.ess(draws, method="mean"))


def largest_z(fit, exact):
    draws = summaries(fit)
    return np.abs((draws.mean((1, 2)) - exact) / errors(draws)).max()
