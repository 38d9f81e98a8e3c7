"""Hyperpriors to and from PyMC's distributions."""

from __future__ import annotations

import threading
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval, _default_transform
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors

from countshrink.common.arrays import Array
from countshrink.errors import InputError
from countshrink.models.families import FAMILIES
from countshrink.models.hyperpriors import Hyperprior, OtherHyperprior
from countshrink.models.pymc.elementwise import PLAIN, Scale
from countshrink.models.pymc.tensors import compile_function, draw_shape, evaluate

#: Each PyTensor random operation, with its family and the parameters in PyMC's order.
_READERS = {
    operation: (name, read)
    for name, family in FAMILIES.items()
    for operation, read in family.pytensor.items()
}


class PyMCHyperprior(OtherHyperprior):
    """Any positive, continuous ``.dist()``. Its density is PyMC's, compiled on first use."""

    variable: Any

    def __init__(self, name: str, variable: Any) -> None:
        kind = _kind(variable)
        if not variable.dtype.startswith("float"):
            raise InputError(f"{name} takes a continuous distribution, and {kind} is discrete.")
        super().__init__(_describe(variable), *_support(variable))
        vars(self).update(variable=variable)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    @cached_property
    def _compiled(self) -> Any:
        x = pt.vector("x")
        return compile_function([x], pm.logp(self.variable, x)), threading.Lock()

    @cached_property
    def _draws(self) -> Array:
        return self.draw(np.random.default_rng(0), (20_000,))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Independent draws."""
        many = change_dist_size(self.variable, int(np.prod(shape)))
        return pm.draw(many, random_seed=rng, mode="FAST_COMPILE").reshape(shape)

    def logpdf(self, x: Array) -> Array:
        function, lock = self._compiled
        with lock:
            return function(np.ravel(x).astype(float)).reshape(np.shape(x))

    def quantile(self, levels: Any) -> Any:
        return np.quantile(self._draws, levels)


def _kind(variable: Any) -> str:
    op = variable.owner.op
    return getattr(op, "_print_name", (type(op).__name__,))[0]


def _parameters(variable: Any) -> list[Any]:
    op, node = variable.owner.op, variable.owner
    try:
        return list(op.dist_params(node))
    except (AttributeError, ValueError):
        return [v for v in node.inputs if getattr(v.type, "dtype", "").startswith("float")]


def _describe(variable: Any) -> str:
    """A distribution's name, with its parameters as PyTensor holds them."""
    if not _is_random(variable):
        return ", ".join(f"{value:.6g}" for value in evaluate(variable).ravel())
    return f"{_kind(variable)}({', '.join(map(_describe, _parameters(variable)))})"


def _support(variable: Any) -> tuple[float, float]:
    """The ends of PyMC's default transform, or without one, those that the density shows."""
    transform = _default_transform(variable.owner.op, variable)
    if transform is None:
        negative = evaluate(pm.logp(variable, -np.geomspace(1e-9, 1e3, 13)))
        return (-np.inf if (negative > -np.inf).any() else 0.0), np.inf
    with np.errstate(all="ignore"):
        ends = transform.backward(pt.as_tensor(np.array([-800.0, 800.0])), *variable.owner.inputs)
        lower, upper = np.sort(evaluate(ends))
    return float(lower), float(upper)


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
    if in_model or variable not in unnamed:
        raise InputError(
            f"{name} is built from a .dist() and other terms. Give a .dist() of plain numbers, or, "
            "in cs.ShrinkageRate, a named variable of your model."
        )
    op = variable.owner.op
    kind = (op.name or type(op).__name__).lower().removesuffix("rv")
    if kind not in _READERS:
        return PyMCHyperprior(name, variable)
    if unnamed != [variable]:
        raise InputError(f"The parameters of {name}'s hyperprior must be plain numbers.")
    family, read = _READERS[kind]
    return Hyperprior(family, *read(*(float(evaluate(p)) for p in op.dist_params(variable.owner))))


def _log_uniform(lower: Any, upper: Any, size: Any) -> Any:
    return pt.exp(pm.Uniform.dist(pt.log(lower), pt.log(upper), size=size))


def _doubles(hyperprior: Hyperprior) -> list[Any]:
    # As arrays, because PyTensor would store a plain 0.5 or 150.0 in single precision.
    return [np.array(a) for a in hyperprior.args]


def unnamed_variable(hyperprior: Hyperprior, size: Any = None) -> Any:
    """The hyperprior as a PyMC ``.dist()``."""
    if isinstance(hyperprior, OtherHyperprior):
        return pm.CustomDist.dist(1.0, **_wrapped(hyperprior), size=size)
    args = _doubles(hyperprior)
    if hyperprior.family == "LogUniform":
        return _log_uniform(args[0], args[1], size)
    return getattr(pm, hyperprior.family).dist(*args, size=size)


def log_density(hyperprior: Hyperprior, value: Any) -> Any:
    """A hyperprior's log density at a PyTensor variable."""
    if hyperprior.family == "LogUniform":
        return pm.logp(pm.Uniform.dist(*np.log(hyperprior.args)), pt.log(value)) - pt.log(value)
    return pm.logp(unnamed_variable(hyperprior), value)


def starting_value(hyperprior: Hyperprior) -> float:
    """A point well inside the support. A vague prior's middle may be far from any posterior."""
    lower, upper = hyperprior.bounds
    if hyperprior.family in ("Uniform", "LogUniform") and lower < 1 and upper > 4:
        return 2.0
    return float(np.clip(hyperprior.quantile(0.5), 1e-300, None))


def _wrapped(hyperprior: Any) -> dict[str, Any]:
    """``pm.CustomDist``'s functions for a user's ``.dist()``, which may then serve many times."""
    return {
        "logp": lambda value, *_: pm.logp(hyperprior.variable, value),
        # With a default for rng, PyMC would call this as it builds, to see if it is symbolic.
        "random": lambda *_, rng, size=None: hyperprior.draw(rng, draw_shape(size)),
        "class_name": f"Hyperprior{_kind(hyperprior.variable)}",
    }


def model_variable(name: str, hyperprior: Hyperprior, scale: Scale = PLAIN) -> Any:
    """Add a variable with this hyperprior to the current model."""
    other = isinstance(hyperprior, OtherHyperprior)
    if scale.transform is None and not other and hyperprior.family != "LogUniform":
        return getattr(pm, hyperprior.family)(name, *_doubles(hyperprior))
    lower, upper = hyperprior.bounds
    interval = Interval(np.array(lower), np.array(upper) if upper < np.inf else None)
    usual = transforms.log if (lower, upper) == (0, np.inf) else interval
    start = np.array(starting_value(hyperprior))
    functions = {
        "dist": lambda *rest: unnamed_variable(hyperprior, size=rest[-1]),
        "logp": lambda value, *_: log_density(hyperprior, value),
        "class_name": hyperprior.family,
    }
    functions = _wrapped(hyperprior) if other else functions
    # CustomDist needs a parameter, and a model's printed form shows these.
    shown = _doubles(hyperprior) or [1.0]
    plain = {"default_transform": usual, "support_point": lambda rv, *_: pt.full_like(rv, start)}
    keywords = functions | plain | scale.keywords()
    return pm.CustomDist(name, *shown, *scale.seen, **keywords)
