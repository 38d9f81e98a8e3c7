"""Hyperpriors to and from PyMC's distributions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors

from countshrink.errors import InputError
from countshrink.models.families import FAMILIES
from countshrink.models.hyperpriors import Hyperprior

#: Each PyTensor random operation, with its family and the parameters in PyMC's order.
_READERS = {
    operation: (name, read)
    for name, family in FAMILIES.items()
    for operation, read in family.pytensor.items()
}


def evaluate(variable: Any) -> Any:
    """The value of a graph with no inputs, without the cost of a compiler."""
    return np.asarray(variable.eval(mode="FAST_COMPILE"))


def _is_random(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def from_pymc(name: str, variable: Any) -> Any:
    """Read a PyTensor variable that was given for the hyperparameter ``name``.

    An unnamed ``pm.X.dist(constants)`` becomes a :class:`Hyperprior` and a constant a float.
    A variable of a model, or an expression of such, is returned unchanged.
    """
    graph = list(ancestors([variable]))
    unnamed = [v for v in graph if _is_random(v) and v.name is None and hasattr(v.type, "ndim")]
    in_model = any(v.name is not None and hasattr(v.type, "ndim") for v in graph)
    if in_model and not unnamed:
        return variable
    if variable.ndim:
        raise InputError(f"{name} takes one distribution or number, with no shape.")
    if not unnamed:
        return float(evaluate(variable))
    if in_model or unnamed != [variable]:
        raise InputError(
            f"{name} is built from a .dist() and other terms. Give a .dist() of plain numbers, or, "
            "in cs.ShrinkageRate, a named variable of your model."
        )
    op = variable.owner.op
    kind = (op.name or type(op).__name__).lower().removesuffix("rv")
    if kind not in _READERS:
        raise InputError(
            f"{name} cannot take a {kind} hyperprior. Use Beta, Exponential, Gamma, HalfCauchy, "
            "HalfNormal, InverseGamma, LogNormal or Uniform, or Normal for coef."
        )
    family, read = _READERS[kind]
    return Hyperprior(family, *read(*(float(evaluate(p)) for p in op.dist_params(variable.owner))))


def _log_uniform(lower: Any, upper: Any, size: Any) -> Any:
    return pt.exp(pm.Uniform.dist(pt.log(lower), pt.log(upper), size=size))


def log_density(hyperprior: Hyperprior, value: Any) -> Any:
    """A hyperprior's log density at a PyTensor variable."""
    if hyperprior.family == "LogUniform":
        return pm.logp(pm.Uniform.dist(*np.log(hyperprior.args)), pt.log(value)) - pt.log(value)
    return pm.logp(unnamed_variable(hyperprior), value)


def unnamed_variable(hyperprior: Hyperprior, size: Any = None) -> Any:
    """The hyperprior as a PyMC ``.dist()``."""
    args = _doubles(hyperprior)
    if hyperprior.family == "LogUniform":
        return _log_uniform(args[0], args[1], size)
    return getattr(pm, hyperprior.family).dist(*args, size=size)


def _doubles(hyperprior: Hyperprior) -> list[Any]:
    # As arrays, because PyTensor would store a plain 0.5 or 150.0 in single precision.
    return [np.array(a) for a in hyperprior.args]


def starting_value(hyperprior: Hyperprior) -> float:
    """A point well inside the support. A vague prior's middle may be far from any posterior."""
    lower, upper = hyperprior.bounds
    if hyperprior.family in ("Uniform", "LogUniform") and lower < 1 and upper > 4:
        return 2.0
    return float(np.clip(hyperprior.frozen().median(), 1e-300, None))


def model_variable(name: str, hyperprior: Hyperprior) -> Any:
    """Add a variable with this hyperprior to the current model."""
    args = _doubles(hyperprior)
    if hyperprior.family != "LogUniform":
        return getattr(pm, hyperprior.family)(name, *args)
    start = starting_value(hyperprior)
    return pm.CustomDist(
        name,
        *args,
        dist=_log_uniform,
        logp=lambda value, *_: log_density(hyperprior, value),
        support_point=lambda rv, *_: pt.full_like(rv, start),
        default_transform=Interval(*args),
        class_name="LogUniform",
    )
