"""Tables whose rates fall in groups, and a search for their modes that shares no code with ours."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import countshrink as cs


class Grouped(NamedTuple):
    """``log_rate`` is each unit's true log rate, less its covariate's part."""

    model: cs.Model
    group: np.ndarray
    log_rate: np.ndarray
    coef: np.ndarray


def grouped(seed, most_units=2000):
    """Two to four groups, of 5% to 60% of the units, at 1/10 to 100 times the first one's rate.

    Odd seeds have a covariate: continuous, binary, or correlated with the groups.
    """
    rng = np.random.default_rng([10, seed])
    size, groups = int(20 * (most_units / 20) ** rng.random()), rng.integers(2, 5)
    shares = np.zeros(groups)
    while not (shares.min() >= 0.05 and shares[1:].max() <= 0.6):
        shares = rng.dirichlet(np.ones(groups))
    levels = np.append(0, rng.uniform(np.log(0.1), np.log(100), groups - 1))
    group = rng.choice(groups, size, p=shares)
    log_rate = levels[group] + rng.choice([0, 0.05, 0.2]) * rng.standard_normal(size)
    exposure = rng.choice([1, 5, 50, 1000]) * rng.lognormal(0, rng.choice([0.2, 1]), size)
    x = rng.standard_normal(size)
    X = [x, x > 0, x + 0.5 * levels[group]][rng.integers(3)][:, None][:, : seed % 2].astype(float)
    coef = rng.normal(0, 0.5, X.shape[1])
    y = rng.poisson(exposure * np.exp(log_rate + X @ coef))
    return Grouped(cs.Model.from_arrays(y, exposure, X if X.size else None), group, log_rate, coef)


def sparse(seed):
    """A group with no events at all, beside one whose rates spread widely."""
    rng = np.random.default_rng([11, seed])
    size = int(30 * 30 ** rng.random())
    group = (rng.random(size) < rng.uniform(0.1, 0.6)).astype(int)
    log_rate = np.where(group, rng.uniform(0.3, 1.5) * rng.standard_normal(size), -7.0)
    exposure = rng.choice([2, 5, 30]) * rng.lognormal(0, rng.choice([0, 1]), size)
    y = rng.poisson(exposure * np.exp(log_rate))
    return Grouped(cs.Model.from_arrays(y, exposure), group, log_rate, np.zeros(0))


def tight(seed):
    """Two to four groups that may lie a few percent apart, with counts large enough to show it."""
    rng = np.random.default_rng([78, seed])
    size, groups = int(30 * 10 ** rng.random()), rng.integers(2, 5)
    shares = rng.dirichlet(2 * np.ones(groups))
    levels = np.append(0, rng.uniform(-1, 1, groups - 1) * rng.choice([0.1, 0.3, 2], groups - 1))
    group = rng.choice(groups, size, p=shares)
    deviation = rng.choice([0, 0.003, 0.02], groups)[group]
    log_rate = levels[group] + deviation * rng.standard_normal(size)
    exposure = rng.choice([1e3, 1e4, 1e6]) * rng.lognormal(0, rng.choice([0.2, 1]), size)
    X = rng.normal(size=(size, int(seed % 3 == 0)))
    coef = rng.normal(0, 0.3, X.shape[1])
    y = rng.poisson(exposure * np.exp(log_rate + X @ coef))
    return Grouped(cs.Model.from_arrays(y, exposure, X if X.size else None), group, log_rate, coef)


def _polish(target, start):
    steps = 1e-4 * np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])

    def loss(z):
        values = np.fmin(-target(z + steps), 1e9)
        up, down = np.split(values[1:], 2)
        return values[0], (up - down) / 2e-4

    return -optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-7).fun


def highest_mode(table, target, generations=60):
    """The best of SciPy's climbs from every run of true groups, and its differential evolution."""
    data = table.model.counts.observations
    offset = data.X.mean(0) @ table.coef - np.log(data.reference_rate)
    slopes, starts = table.coef * data.X.std(0), []
    means = sorted(
        (table.log_rate[table.group == k].mean(), k) for k in np.unique(table.group).tolist()
    )
    for first, last in combinations_with_replacement(range(len(means)), 2):
        inside = np.isin(table.group, [k for _, k in means[first : last + 1]])
        rates, tail = table.log_rate[inside], special.ndtri(max(1 - inside.mean(), 0.02))
        precision = -np.log(rates.var() + min(1e-3, 1 / data.lower.mean()))
        starts += [[end, precision, tail, rates.mean() + offset, *slopes] for end in (-2, 2)]
    levels = (means[0][0] + offset - 1, means[-1][0] + offset + 1)
    bounds = [(-8, 8), (-3, 12), (-3, 2), levels, *[(slope - 3, slope + 3) for slope in slopes]]
    evolved = optimize.differential_evolution(
        lambda z: np.fmin(-target(z.T), 1e9),
        bounds,
        strategy="rand1bin",
        popsize=8,
        maxiter=generations,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=0,
    )
    return max(_polish(target, np.array(start)) for start in [*starts, evolved.x])
