"""The posterior of six units by direct quadrature, which shares no code with the samplers."""

import numpy as np
from scipy import special, stats

Y = np.array([0, 2, 3, 5, 4, 60])
ETA = np.array([1, 1.5, 2, 4, 3, 2.5])


def quadrature(prior):
    """Posterior means and their errors: Sobol points over the hyperpriors, a plain sum over u."""
    points = stats.qmc.Sobol(len(prior.settings), seed=1).random(2048 if prior.local else 2**15)
    theta = {
        k: v.frozen().ppf(column)[:, None]
        for (k, v), column in zip(prior.settings.items(), points.T, strict=True)
    }
    t = np.arange(-25, 25, 0.2) if prior.local else np.zeros(1)
    weights = np.exp(prior.log_density(t, theta)) if prior.local else 1.0
    alpha, rate, likelihood, values = theta["alpha"], theta["beta"] / np.exp(t), 1.0, {}
    for i, (y, eta) in enumerate(zip(Y, ETA, strict=True)):
        choose = special.gammaln(y + alpha) - special.gammaln(alpha) - special.gammaln(y + 1)
        joint = weights * np.exp(choose - y * np.log1p(rate / eta) - alpha * np.log1p(eta / rate))
        likelihood = likelihood * joint.sum(1)
        values[i] = (joint * (y + alpha) / (eta + rate)).sum(1) / joint.sum(1)
    values |= {k: np.log(v[:, 0]) for k, v in theta.items()}
    w = likelihood / likelihood.sum()
    assert 1 / (w @ w) > 200
    return {k: (w @ v, np.sqrt(w**2 @ (v - w @ v) ** 2)) for k, v in values.items()}
