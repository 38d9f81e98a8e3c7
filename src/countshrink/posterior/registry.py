"""Each prior's kind of posterior, and the sampler of the methods that need no Markov chain."""

from __future__ import annotations

import time

import numpy as np

from countshrink.custom_samplers.interface import Draws, Request
from countshrink.models.observations import Observations
from countshrink.models.prior import Prior
from countshrink.posterior.base import Posterior
from countshrink.posterior.datta_dunson import DattaDunson
from countshrink.posterior.from_draws import FromDraws
from countshrink.posterior.global_local import GlobalLocal
from countshrink.posterior.maximum_likelihood import MaximumLikelihood
from countshrink.posterior.nonparametric import Nonparametric

_ESTIMATORS: dict[str, type[DattaDunson | MaximumLikelihood | Nonparametric]] = {
    "gh-eb": DattaDunson,
    "kw": Nonparametric,
    "ml": MaximumLikelihood,
}


def posterior_type(prior: Prior, data: Observations) -> type[Posterior]:
    """The kind of posterior that a prior gives."""
    if data.effects or data.cases or data.likelihood.has_trials:
        return FromDraws
    return GlobalLocal if prior.generative else _ESTIMATORS[prior.name]


def estimate(request: Request) -> Draws:
    """The point estimates, repeated as constant chains."""
    request.refuse_options()
    hierarchy = request.hierarchy
    settings = request.settings
    start = time.perf_counter()
    values, problems = _ESTIMATORS[hierarchy.prior.name].estimate(hierarchy, request.data)
    shape = settings.chains, settings.draws
    hyper = {name: np.broadcast_to(v, shape + np.shape(v)) for name, v in values.items()}
    return Draws(hyper, {}, problems, time.perf_counter() - start)
