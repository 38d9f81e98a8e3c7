"""Estimate many rates from counts: shrink the noise, keep the hotspots.

Every name is imported on first use, so ``import countshrink`` costs nothing.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

#: Each public name, with the module that holds it. None marks a name that is itself a module.
_PUBLIC: dict[str, str | None] = {
    "Model": "model",
    "Fit": "fit",
    "load": "storage",
    "fit_groups": "groups",
    "compare": "checks.loo",
    "compare_samplers": "checks.sensitivity",
    "compare_priors": "checks.sensitivity",
    "read_table": "input",
    "expected_from_strata": "input",
    "expected_from_margins": "input",
    "datasets": None,
    "plots": None,
    "masked_table": "masking",
    "study": None,
    "theory": None,
    "InputError": "errors",
    "CountshrinkWarning": "errors",
    "Prior": "models.prior",
    "CustomPrior": "custom_prior",
    "Hyperprior": "models.hyperpriors",
    "IGEH": "models.igeh",
    "PG": "models.pg",
    "IG": "models.ig",
    "EH": "models.eh",
    "GH": "models.gh",
    "IGMean": "models.ig_mean",
    "TPB": "models.tpb",
    "GEH": "models.geh",
    "GHEmpirical": "models.empirical",
    "KW": "models.empirical",
    "ML": "models.empirical",
    "LogEH": "models.distributions",
    "LogGH": "models.log_gh",
    "Gibbs": "custom_samplers.gibbs",
    "SaturatingPoisson": "models.distributions",
    "ShrinkageRate": "models.rate",
    "ShrinkageCounts": "models.integrated",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'countshrink' has no attribute {name!r}")
    module = _PUBLIC[name]
    if module is None:
        return import_module(f"countshrink.{name}")
    return getattr(import_module(f"countshrink.{module}"), name)


def __dir__() -> list[str]:
    return sorted(_PUBLIC)
