"""The part of each unit's log mean that is not its own rate: ``log exposure + X coef``."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


def covariate_term(X: Any, coef: Any) -> Any:
    """``x' coef`` for each row of ``X``, after any leading axes of ``coef``."""
    if isinstance(coef, np.ndarray):
        return coef @ X.T
    return (coef[..., None, :] * X).sum(-1)  # PyTensor's product would need a BLAS.


class Predictor(NamedTuple):
    """The units' exposures and covariates, as NumPy arrays or as PyTensor variables."""

    log_exposure: Any
    X: Any

    def log_eta(self, coef: Any = None) -> Any:
        """The log of the paper's ``eta``, which times ``lam`` is a count's mean."""
        if coef is None:
            return self.log_exposure
        return self.log_exposure + covariate_term(self.X, coef)
