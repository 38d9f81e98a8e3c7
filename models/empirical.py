"""The paper's methods that are not fully Bayesian. ``countshrink.posterior`` computes them."""

from __future__ import annotations

from typing import Any

from countshrink.errors import InputError
from countshrink.models.prior import Prior


class _Empirical(Prior):
    samplers = ("exact",)
    generative = False

    def __init__(self, **hyperparameters: Any) -> None:
        if hyperparameters:
            raise InputError(f"{self.name} has no hyperparameters to set: it estimates its own.")
        super().__init__()


class GHEmpirical(_Empirical):
    """GH by Datta and Dunson's empirical Bayes recipe, as in the paper's simulation.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.GHEmpirical())
    """

    name = "gh-eb"


class KW(_Empirical):
    """The Kiefer-Wolfowitz mixture: the population of rates that makes the counts most likely.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.KW())
    """

    name = "kw"


class ML(_Empirical):
    """Maximum likelihood: raw rates with exact Poisson intervals, and no shrinkage.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.ML())
    """

    name = "ml"
