"""Small posteriors by direct quadrature, which shares no code with the samplers."""

import numpy as np
import pandas as pd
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


def _paper_model(prior, z, frame):
    """The log posterior under the paper's hyperpriors, and the units' first two moments.

    ``z`` has a row a draw: log alpha, log beta, the coefficient, and gamma's log or logit.
    """
    alpha, beta, coef = np.exp(z[:, :1]), np.exp(z[:, 1:2]), z[:, 2:3]
    total = (z[:, :2] - np.exp(z[:, :2])).sum(1) + stats.norm(0, 10).logpdf(z[:, 2])
    values, u, weights = {"alpha": alpha, "beta": beta, "coef[x]": coef}, 1.0, 1.0
    nodes = np.arange(-12, 12, 0.3)
    if prior == "eh":
        gamma, u = np.exp(z[:, 3:]), np.exp(nodes)
        weights = 0.3 * u * gamma / (1 + u) / (1 + np.log1p(u)) ** (1 + gamma)
        total += z[:, 3] - gamma[:, 0]
    elif prior == "ig":
        gamma = 0.001 + 149.999 * special.expit(z[:, 3:])
        width = np.minimum(1, 1.5 / np.sqrt(gamma))
        u = np.exp(width * nodes)
        weights = 0.3 * width * u * stats.invgamma.pdf(u, gamma, scale=gamma)
        total += stats.logistic.logpdf(z[:, 3])
    values |= {} if prior == "pg" else {"gamma": gamma}
    moments = {name: (v[:, 0], v[:, 0] ** 2) for name, v in values.items()}
    likelihoods, rate = [], beta / u
    for unit, y, exposure, x in frame.itertuples(index=False):
        eta = exposure * np.exp(x * coef)
        choose = special.gammaln(y + alpha) - special.gammaln(alpha) - special.gammaln(y + 1)
        log_mass = (
            choose + y * np.log(eta) + alpha * np.log(rate) - (y + alpha) * np.log(eta + rate)
        )
        joint, mean = weights * np.exp(log_mass) + 1e-300, (y + alpha) / (eta + rate)
        likelihoods.append(joint.sum(1))
        pair = mean, mean * (y + alpha + 1) / (eta + rate)
        moments[f"lam[{unit}]"] = [(joint * m).sum(1) / likelihoods[-1] for m in pair]
    return total + np.log(likelihoods).sum(0), moments, np.array(likelihoods)


def write_reference(folder):
    """Thirty simulated units, and their posteriors by importance sampling with no Markov chain."""
    rng = np.random.default_rng(11)
    exposure, x = rng.uniform(1, 5, 30), rng.normal(size=30)
    rates = rng.gamma(3, 0.5, 30) * np.exp(0.4 * x) * np.where(np.arange(30) < 2, 6, 1)
    frame = pd.DataFrame(
        {"unit": range(30), "y": rng.poisson(exposure * rates), "exposure": exposure, "x": x}
    )
    rows = []
    for prior in ("pg", "ig", "eh"):
        mean = np.zeros(3 if prior == "pg" else 4)
        shape = 0.5 * np.eye(len(mean))
        for size in (1000, 1000, 1000, 12_000):
            proposal = stats.multivariate_t(mean, shape, df=5)
            z = proposal.rvs(size, random_state=rng)
            z = z[np.abs(z).max(1) < 15]
            with np.errstate(over="ignore"):
                log_posterior, moments, likelihoods = _paper_model(prior, z, frame)
            w = special.softmax(log_posterior - proposal.logpdf(z))
            mean, shape = w @ z, 0.2 * shape + np.cov(z.T, aweights=w)
        assert 1 / (w @ w) > 1000
        rows += [(prior, k, w @ a, np.sqrt(w @ b - (w @ a) ** 2)) for k, (a, b) in moments.items()]
        rows += [(prior, "elpd_loo", -np.log((1 / likelihoods) @ w).sum(), np.nan)]
        rows += [(prior, "reference_ess", 1 / (w @ w), np.nan)]
    exact = pd.DataFrame(rows, columns=["prior", "parameter", "mean", "sd"])
    for part, table in (("data", frame), ("reference", exact)):
        (folder / part).mkdir()
        table.to_csv(folder / part / "simulated.csv", index=False)
