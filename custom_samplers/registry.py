"""The samplers by name. Each is imported on first use, since two of them need PyMC."""

from __future__ import annotations

from importlib import import_module

from countshrink.custom_samplers.interface import Sampler
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

#: From this many coefficients, the collapsed sampler's proposal is too slow to fit.
MANY_COEFFICIENTS = 25
#: The samplers that PyMC runs.
IN_PYMC = ("gibbs", "nuts")


def samplers_for(hierarchy: Hierarchy, data: Observations) -> tuple[str, ...]:
    """The samplers that serve a model, best first."""
    prior = hierarchy.prior
    if "collapsed" not in prior.samplers:
        return prior.samplers
    field = ("field",) if hierarchy.separates_coefficients else ()
    if data.effects:
        return (*field, *(name for name in ("nuts", "gibbs") if name in prior.samplers))
    many = data.X.shape[1] >= MANY_COEFFICIENTS
    return (*field, *prior.samplers) if many else (*prior.samplers, *field)


def get_sampler(name: str) -> Sampler:
    """The function that runs the sampler in the folder of this name."""
    return import_module(f"countshrink.custom_samplers.{name}.sampler").sample
