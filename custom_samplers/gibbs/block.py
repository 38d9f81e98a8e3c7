"""Find the variables that ``cs.Gibbs`` updates, and refuse a model that it would sample wrongly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Mul, TrueDiv

from countshrink.errors import InputError
from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.pymc.layers import RateTag, tag_of

_POISSON = ("PoissonRV", "SaturatingPoisson", "CensoredPoisson", "TruncatedPoisson")


@dataclass(frozen=True)
class Block:
    """One rate and what belongs to it, by role: ``alpha``, ``beta``, ``log_u``, ``log_lam``...

    The step updates ``free`` and reads ``given``, which includes the ``exposure``.
    """

    tag: RateTag
    free: dict[str, Any]
    given: dict[str, Any]
    counts: Any
    #: The covariates, in a model that we built with any.
    X: Any = None


def _refuse(reason: str) -> InputError:
    return InputError(f"cs.Gibbs cannot sample this model: {reason} Use pm.NUTS or sampler='nuts'.")


def _parents(model: Any, variable: Any) -> set[Any]:
    """The model's random variables that ``variable`` is computed from directly."""
    return set(ancestors([variable], blockers=model.basic_RVs)) & set(model.basic_RVs)


def _inputs(model: Any, rv: Any) -> set[Any]:
    return set().union(*(_parents(model, v) for v in rv.owner.inputs))


def _multiplier(model: Any, mean: Any, rate: Any) -> Any:
    """``mean / rate`` as a graph without ``rate``, or None unless ``mean`` is such a product."""
    if mean is rate:
        return pt.ones((), "float64")
    inputs = mean.owner.inputs
    through = [i for i, v in enumerate(inputs) if rate in _parents(model, v)]
    op = getattr(mean.owner.op, "scalar_op", None)
    linear = isinstance(op, Mul) or (isinstance(op, TrueDiv) and through == [0])
    copied = type(op).__name__ == "Identity" or type(mean.owner.op).__name__ == "ViewOp"
    if len(through) != 1 or not (linear or copied):
        return None
    inner = _multiplier(model, inputs[through[0]], rate)
    if inner is None or copied:
        return inner
    return mean.owner.op(*(inner if i == through[0] else v for i, v in enumerate(inputs)))


def _likelihood(model: Any, rate: Any) -> tuple[Any, Any]:
    """The one observed Poisson variable under ``rate``, and the exposure in its mean."""
    children = [rv for rv in model.basic_RVs if rate in _inputs(model, rv)]
    if len(children) != 1 or children[0] not in model.observed_RVs:
        names = ", ".join(rv.name for rv in children) or "nothing"
        raise _refuse(f"{rate.name} must feed one fully observed variable, but feeds {names}.")
    counts = children[0]
    op = counts.owner.op
    if type(op).__name__ not in _POISSON:
        raise _refuse(f"its updates need a Poisson likelihood, and {counts.name} has another.")
    exposure = _multiplier(model, op.dist_params(counts.owner)[0], rate)
    if exposure is None:
        raise _refuse(
            f"the mean of {counts.name} must be {rate.name} times other terms, one rate a count."
        )
    return counts, exposure


def find_block(model: Any, variables: Sequence[Any] | None) -> Block:
    """The block of the one rate among ``variables``, or in the model if they are None."""
    named = [model.values_to_rvs.get(v, v) for v in variables or model.free_RVs]
    rates = [v for v in named if v in model.free_RVs and tag_of(v)]
    if len(rates) != 1:
        raise InputError(
            f"cs.Gibbs takes one rate from cs.ShrinkageRate or Model.pymc(), and got {len(rates)}. "
            "Give each rate its own step: cs.Gibbs([lam])."
        )
    rate = rates[0]
    tag = tag_of(rate)
    assert tag is not None
    hierarchy, data = tag.hierarchy, tag.data
    # A nested model puts its own name before those of all its variables.
    scope = rate.name.removesuffix(tag.prefix[:-1] or "lam") + tag.prefix
    free = {"log_lam": rate}
    given: dict[str, Any] = {}
    for role in (*hierarchy.names, *["log_u"] * hierarchy.prior.local):
        variable = model.named_vars.get(scope + role)
        setting = hierarchy.hyper.get("typical_rate" if role == "beta" else role)
        learned = role == "log_u" or isinstance(hierarchy.hyper.get(role, setting), Hyperprior)
        if variable is None or learned != (variable in model.free_RVs):
            raise _refuse(f"{scope + role} has been replaced. Fix it in the prior instead.")
        if not learned and variable.ndim:
            raise _refuse(f"{variable.name} must be one value for all units.")
        (free if learned else given)[role] = variable

    counts, exposure = _likelihood(model, rate)
    X = None
    if data is not None:
        exposure = model[scope + hierarchy.name_for("exposure")]
        if data.effects:
            parts = [model[scope + term.effect_name] for term in data.effects.terms]
            exposure = exposure * pt.exp(data.effects.at(pt.concatenate(parts)))
        if data.X.shape[1]:
            coef = model[scope + "coef"]
            X = model[scope + hierarchy.name_for("X")]
            (free if coef in named else given)["coef"] = coef
            if _parents(model, X):
                raise _refuse(f"{X.name} must be data, and not a random variable.")
    ours = set(free.values())
    for variable in named if variables else ():
        if variable not in ours:
            raise InputError(f"cs.Gibbs cannot update {variable.name}. Leave that to pm.NUTS.")
    dependents = {rv: _inputs(model, rv) for rv in model.basic_RVs if rv not in ours | {counts}}
    dependents |= {potential: _parents(model, potential) for potential in model.potentials}
    dependents[counts] = _parents(model, exposure)
    for variable, parents in dependents.items():
        if shared := sorted(v.name for v in parents & ours):
            raise _refuse(f"{variable.name} depends on {shared[0]}, which its updates ignore.")
    return Block(tag, free, given | {"exposure": exposure}, model.rvs_to_values[counts], X)


def checked_counts(counts: Any, exposure: Any, shape: tuple[int, ...]) -> Any:
    """The counts as a flat array, once it is clear that each has its own rate and exposure."""
    if np.shape(counts) != shape or np.broadcast_shapes(np.shape(exposure), shape) != shape:
        raise _refuse(
            f"it needs one rate a count, not {shape} rates for {np.shape(counts)} counts."
        )
    counts = np.ravel(counts).astype(float)
    if not (counts >= 0).all():
        raise InputError(f"The count at position {np.argmin(counts >= 0)} is negative or missing.")
    return counts
