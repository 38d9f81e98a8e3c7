"""The methods that estimate their prior, or use none, and so need no Markov chain."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from countshrink.custom_samplers.collapsed import Chains
from countshrink.estimators.datta_dunson import DattaDunson
from countshrink.estimators.maximum_likelihood import MaximumLikelihood
from countshrink.estimators.nonparametric import Nonparametric
from countshrink.models.prior import Prior
from countshrink.posterior import GlobalLocal, Posterior

if TYPE_CHECKING:
    from countshrink.model import Model
    from countshrink.sampling import Settings

_ESTIMATORS: dict[str, type[DattaDunson | MaximumLikelihood | Nonparametric]] = {
    "gh-eb": DattaDunson,
    "kw": Nonparametric,
    "ml": MaximumLikelihood,
}


def posterior_type(prior: Prior) -> type[Posterior]:
    """The kind of posterior that a prior gives."""
    return GlobalLocal if prior.generative else _ESTIMATORS[prior.name]


def estimate(model: Model, settings: Settings) -> Chains:
    """The point estimates, repeated as constant chains."""
    estimator, shape = _ESTIMATORS[model.prior.name], (settings.chains, settings.draws)
    values, problems = estimator.estimate(model.hierarchy, model.counts.observations)
    hyper = {name: np.broadcast_to(v, shape + np.shape(v)) for name, v in values.items()}
    return Chains(hyper, {}, problems)
