"""Every fully Bayesian prior, with hyperpriors that do not depend on the data."""

import numpy as np

import countshrink as cs
from countshrink.models.registry import PRIORS


def log_normal(median, sigma=0.5):
    return cs.Hyperprior("LogNormal", np.log(median), sigma)


def log_student(t, p, xp):
    return -(p["nu"] + 1) / 2 * xp.log1p(t**2 / (4 + p["nu"]))


def explicit(name):
    top = {"alpha": log_normal(3), "beta": log_normal(1)}
    if name == "custom":
        return cs.CustomPrior(log_student, nu=log_normal(4), **top)
    kind = PRIORS[name]
    own = dict.fromkeys(kind.defaults, log_normal(2))
    return kind(**top, **own | dict.fromkeys(kind.probabilities, cs.Hyperprior("Beta", 2, 6)))


BAYESIAN = [*(name for name, kind in PRIORS.items() if kind.generative), "custom"]
LOCAL = [name for name in BAYESIAN if name != "pg"]
