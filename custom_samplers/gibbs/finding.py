"""Find the variables that ``cs.Gibbs`` updates, and refuse a model that it would sample wrongly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pytensor.tensor as pt

from countshrink.custom_samplers.gibbs.block import Block, PoissonCounts
from countshrink.custom_samplers.gibbs.graphs import as_multiple, parents, parents_of_rv
from countshrink.custom_samplers.gibbs.written_out import could_be_rate, written_block
from countshrink.errors import InputError
from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.pymc.layers import RateTag, tag_of

_POISSON = ("PoissonRV", "SaturatingPoisson", "CensoredPoisson", "TruncatedPoisson")


def _refuse(reason: str) -> InputError:
    return InputError(f"cs.Gibbs cannot sample this model: {reason}")


def _only_rate(model: Any, named: list[Any]) -> Any:
    free = [v for v in named if v in model.free_RVs]
    rates = [v for v in free if tag_of(v)] or [v for v in free if could_be_rate(v)]
    if not rates:
        raise InputError(
            "cs.Gibbs takes one rate, and got none. A rate comes from cs.ShrinkageRate, from "
            "Model.pymc() in its default form, or from pm.Gamma as in eh.pymc_model."
        )
    if len(rates) > 1:
        steps = ", ".join(f"cs.Gibbs([{rate.name}])" for rate in rates)
        raise InputError(f"cs.Gibbs takes one rate. Give each its own step: step=[{steps}].")
    return rates[0]


def _feeding(model: Any) -> dict[Any, set[Any]]:
    """Each variable and potential, with the variables that feed it."""
    feeding = {rv: parents_of_rv(model, rv) for rv in model.basic_RVs}
    return feeding | {potential: parents(model, potential) for potential in model.potentials}


def _conjugate_counts(model: Any, rate: Any) -> PoissonCounts | None:
    """The counts, if they are all that the rate feeds, and conjugate to it."""
    children = [variable for variable, feeding in _feeding(model).items() if rate in feeding]
    if len(children) != 1 or children[0] not in model.observed_RVs:
        return None
    node = children[0].owner
    if type(node.op).__name__ not in _POISSON:
        return None
    multiple = as_multiple(model, node.op.dist_params(node)[0], rate)
    return multiple and PoissonCounts(children[0], rate, *multiple)


def _roles(model: Any, rate: Any, tag: RateTag, scope: str) -> Block:
    hierarchy = tag.hierarchy
    free = {"log_lam": rate}
    given: dict[str, Any] = {}
    for role in (*hierarchy.names, *["log_u"] * hierarchy.prior.local):
        variable = model.named_vars.get(scope + role)
        setting = hierarchy.hyper.get("typical_rate" if role == "beta" else role)
        learned = role == "log_u" or isinstance(hierarchy.hyper.get(role, setting), Hyperprior)
        if variable is None or learned != (variable in model.free_RVs):
            raise _refuse(f"{scope + role} has been replaced. Fix it in the prior instead.")
        if not learned and variable.ndim:
            raise _refuse(
                f"{variable.name} must be one value for all units. cs.ShrinkageCounts takes one a "
                "unit, under NUTS."
            )
        (free if learned else given)[role] = variable
    if len(hierarchy.x_mean):
        given["coef"] = model[scope + "coef"]
    return Block(hierarchy, free, given, data=tag.data)


def _tagged_block(
    model: Any, rate: Any, tag: RateTag, counts: PoissonCounts | None, named: list[Any]
) -> Block:
    """The block of a rate of ours. In a model that we built, the sweeps apply the covariates."""
    # A nested model puts its own name before those of all its variables.
    scope = rate.name.removesuffix(tag.prefix[:-1] or "lam") + tag.prefix
    block, data = _roles(model, rate, tag, scope), tag.data
    if data is None or counts is None or data.cases:  # NUTS moves a case mix's coefficients.
        return block.with_counts(counts)
    exposure = model[scope + tag.hierarchy.name_for("exposure")]
    if data.effects:
        parts = [model[scope + term.effect_name] for term in data.effects.terms]
        exposure = exposure * pt.exp(data.effects.at(pt.concatenate(parts)))
    X = model[scope + tag.hierarchy.name_for("X")] if data.X.shape[1] else None
    if X is not None and parents(model, X):
        raise _refuse(f"{X.name} must be data, and not a random variable.")
    if X is not None and block.given["coef"] in named:
        given = dict(block.given)
        block = replace(block, free=block.free | {"coef": given.pop("coef")}, given=given)
    return block.with_counts(counts._replace(exposure=exposure, unit=pt.arange(len(data))), X)


def _proportions_block(model: Any, log_u: Any, tag: RateTag) -> Block:
    """The whole of a model of proportions that we built, but for any effects."""
    scope, data = log_u.name.removesuffix("log_u"), tag.data
    assert data is not None
    block = _roles(model, log_u, tag, scope)
    free = {role: rv for role, rv in block.free.items() if role != "log_lam"}
    given = dict(block.given)
    if "coef" in given:
        free["coef"], given["X"] = given.pop("coef"), model[scope + "X"]
    counts = model[scope + "y"]
    if counts not in model.observed_RVs:
        raise _refuse(f"{counts.name} is not observed.")
    given |= {"y": model.rvs_to_values[counts], "exposure": model[scope + "exposure"]}
    if data.effects:
        terms = data.effects.terms
        given["effects"] = pt.concatenate([model[scope + term.effect_name] for term in terms])
    for variable, feeding in _feeding(model).items():
        shared = sorted(v.name for v in feeding & set(free.values()))
        if shared and variable not in (counts, *free.values()):
            raise _refuse(f"{variable.name} depends on {shared[0]}. Leave the model to pm.NUTS.")
    return replace(block, free=free, given=given)


def _require_no_other_dependents(model: Any, block: Block) -> None:
    """Of the block's variables, only the rate may feed the rest of the model."""
    ours = set(block.free.values())
    outside = {
        variable: found for variable, found in _feeding(model).items() if variable not in ours
    }
    if block.counts is not None:  # The sweeps know of all else that feeds the counts.
        outside[block.counts] = parents(model, block.given["exposure"])
    for variable, feeding in outside.items():
        if shared := sorted(v.name for v in feeding & ours - {block.free["log_lam"]}):
            raise _refuse(
                f"{variable.name} depends on {shared[0]}, which its updates ignore. In "
                "cs.ShrinkageRate, a variable of your own may be shared: cs.EH(gamma=mine)."
            )


def find_block(model: Any, variables: Sequence[Any] | None) -> Block:
    """The block of the one rate among ``variables``, or in the model if they are None."""
    named = [model.values_to_rvs.get(v, v) for v in variables or model.free_RVs]
    rate = _only_rate(model, named)
    if (tag := tag_of(rate)) and tag.hierarchy.prior.two_sided:
        return _proportions_block(model, rate, tag)
    counts = _conjugate_counts(model, rate)
    if tag:
        block = _tagged_block(model, rate, tag, counts, named)
    else:
        block = written_block(model, rate, counts)
    for variable in named if variables else ():
        if variable not in block.free.values():
            raise InputError(f"cs.Gibbs cannot update {variable.name}. Leave that to pm.NUTS.")
    _require_no_other_dependents(model, block)
    return block
