"""Each unit's log mean, less its own rate: ``log exposure + X coef + effects``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from countshrink.models.case_mix import CaseMix
from countshrink.models.terms.effects import Effects


def covariate_term(X: Any, coef: Any) -> Any:
    """``x' coef`` for each row of ``X``, after any leading axes of ``coef``."""
    if isinstance(coef, np.ndarray):
        return coef @ X.T
    return (coef[..., None, :] * X).sum(-1)  # PyTensor's product would need a BLAS.


class Predictor(NamedTuple):
    """The units' exposures and covariates, as NumPy arrays or as PyTensor variables."""

    log_exposure: Any
    X: Any
    effects: Effects | None = None
    #: The rows within Poisson units, whose factors are averaged into their unit's.
    cases: CaseMix | None = None

    def log_factor(self, coef: Any = None, effects: Any = None) -> Any:
        """The log of what turns ``lam`` into a rate. A part with no values is left out."""
        total = 0.0 if coef is None else covariate_term(self.X, coef)
        if self.cases and coef is not None:
            total = total + self.cases.log_mean_factor(coef)
        return total if effects is None or not self.effects else total + self.effects.at(effects)

    def log_eta(self, coef: Any = None, effects: Any = None) -> Any:
        """The log of the paper's ``eta``, which times ``lam`` is a count's mean."""
        if coef is None and effects is None:
            return self.log_exposure
        return self.log_exposure + self.log_factor(coef, effects)
