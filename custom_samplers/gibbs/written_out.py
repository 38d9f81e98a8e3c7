"""Read the hierarchy from a model that is written out in plain PyMC, as ``eh.pymc_model`` is.

Names say nothing here. Each part is known by its values at an arbitrary point.
"""

from __future__ import annotations

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.random.basic import GammaRV, LogNormalRV, NormalRV

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.block import Block, PoissonCounts
from countshrink.custom_samplers.gibbs.graphs import parents, parents_of_rv, shape_of
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.pg import PG
from countshrink.models.prior import Prior
from countshrink.models.pymc.hyperpriors import from_pymc
from countshrink.models.registry import PRIORS

Roles = dict[str, Any]


def could_be_rate(variable: Any) -> bool:
    """Whether this is ``pm.Gamma`` for many units."""
    return isinstance(variable.owner.op, GammaRV) and variable.ndim > 0


def _unrecognised(rate: Any, reason: str) -> InputError:
    return InputError(
        f"cs.Gibbs cannot sample {rate.name}: {reason} Write it as eh.pymc_model does, or with "
        "cs.ShrinkageRate."
    )


class _Probe:
    """Evaluates graphs with each of a model's free variables at an arbitrary value."""

    def __init__(self, model: Any) -> None:
        self.model = model
        rng = np.random.default_rng(0)
        self.point = {
            rv: rng.uniform(0.2, 0.9, shape_of(rv)).astype(rv.dtype) for rv in model.free_RVs
        }

    def __call__(self, graph: Any) -> Any:
        inputs = {rv: self.point[rv] for rv in parents(self.model, graph) if rv in self.point}
        return graph.eval(inputs, mode="FAST_COMPILE")

    def equal(self, graph: Any, values: Any) -> bool:
        return np.allclose(self(graph), values, rtol=1e-6, atol=1e-9)

    def simplest(self, graph: Any) -> Any:
        """The variable that a graph merely repeats, or else the graph's first entry."""
        for rv in parents(self.model, graph) & set(self.point):
            if not rv.ndim and self.equal(graph, self.point[rv]):
                return rv
        return graph.ravel()[0].astype("float64")


def _with(graph: Any, variable: Any, value: Any) -> Any:
    constant = pt.constant(np.full(shape_of(variable), value, variable.dtype))
    return graph_replace(graph, {variable: constant}, strict=False)


def _gamma_layer(probe: _Probe, rate: Any) -> Roles:
    """``alpha``, ``beta`` and any ``log_u``, from ``Gamma(alpha, beta / exp(log_u))``."""
    shape, scale = rate.owner.op.dist_params(rate.owner)
    feeding = parents(probe.model, scale) & set(probe.point)
    by_unit = [rv for rv in feeding if shape_of(rv) == shape_of(rate)]
    roles = {"log_u": by_unit[0]} if by_unit else {}
    at_one = _with(scale, roles["log_u"], 0.0) if roles else scale
    roles |= {"alpha": probe.simplest(shape), "beta": probe.simplest(1 / at_one)}
    u = np.exp(probe.point.get(roles.get("log_u"), 0.0))
    same_alpha = probe.equal(shape, probe(roles["alpha"]))
    if not (same_alpha and probe.equal(scale * roles["beta"], u)):
        raise _unrecognised(rate, "it is not Gamma(alpha, beta / exp(log_u)), with one of each.")
    return roles


def _local_layer(probe: _Probe, rate: Any, roles: Roles) -> tuple[Prior, Roles]:
    """The prior that has the density of ``log_u``, and its own hyperparameters."""
    if (log_u := roles.get("log_u")) is None:
        return PG(), {}
    t = np.linspace(-2, 3, probe.point[log_u].size).reshape(probe.point[log_u].shape)
    above = parents_of_rv(probe.model, log_u)
    settled = graph_replace(log_u, {rv: pt.constant(probe(rv)) for rv in above})
    density = probe(pm.logp(settled, t))
    floats = [v for v in log_u.owner.inputs if getattr(v.type, "dtype", "").startswith("float")]
    graphs = {*map(probe.simplest, floats), *above}
    values = {graph: probe(graph) for graph in graphs if not graph.ndim}
    beta = probe(roles["beta"])
    for kind in PRIORS.values():
        for chosen in permutations(values, len(kind.defaults)) if kind.generative else ():
            own = dict(zip(kind.defaults, chosen, strict=True))
            params = {name: values[graph] for name, graph in own.items()} | {"beta": beta}
            with np.errstate(all="ignore"):
                if kind.local and np.allclose(kind().log_density(t, params), density, atol=1e-6):
                    return kind(), own
    raise _unrecognised(rate, f"{log_u.name} has the density of none of our priors.")


def _hyperprior(model: Any, role: str, variable: Any) -> Hyperprior | None:
    """A variable's distribution, if it is positive and has plain numbers for parameters."""
    if variable not in model.free_RVs:
        return None
    unnamed = variable.owner.clone().outputs[variable.index]
    unnamed.name = None
    try:
        found = from_pymc(role, unnamed)
    except InputError:
        return None
    return found if isinstance(found, Hyperprior) and found.bounds[0] >= 0 else None


class _Line(NamedTuple):
    """A graph as ``intercept + slopes @ coef``."""

    intercept: Any
    slopes: Any


def _as_line(probe: _Probe, graph: Any, coef: Any) -> _Line | None:
    """None unless the graph is linear in ``coef``, which may be None, and has no other variable."""
    if any(0 not in shape_of(rv) for rv in parents(probe.model, graph) - {coef}):
        return None
    if coef is None:
        return _Line(graph, pt.zeros(0))
    intercept = _with(graph, coef, 0.0)
    steps = np.eye(len(probe.point[coef]))
    slopes = pt.stack([_with(graph, coef, step) - intercept for step in steps], axis=-1)
    linear = probe.equal(graph, probe(intercept) + probe(slopes) @ probe.point[coef])
    return _Line(intercept, slopes) if linear else None


def _coefficients(probe: _Probe, counts: PoissonCounts | None) -> tuple[Any, _Line | None]:
    """Normal coefficients that the units' log exposures are linear in, and that line."""
    if counts is None:
        return None, None
    for coef in parents(probe.model, counts.exposure) & set(probe.point):
        normal = isinstance(coef.owner.op, NormalRV) and not parents_of_rv(probe.model, coef)
        if normal and coef.ndim == 1 and probe.point[coef].size:
            unit = probe(counts.unit)
            one_each = np.array_equal(unit, np.arange(np.prod(shape_of(counts.rate))))
            if one_each and (line := _as_line(probe, pt.log(counts.exposure), coef)):
                return coef, line
    return None, None


def _typical_rate(
    probe: _Probe, prior: Prior, roles: Roles, coef: Any
) -> tuple[Hyperprior, Array] | None:
    """The prior of the typical rate and the covariates' centre, if those give ``beta``'s prior."""
    alpha, beta = roles["alpha"], roles["beta"]
    if prior.uses_beta or alpha not in probe.point or beta not in probe.point:
        return None
    if not isinstance(beta.owner.op, LogNormalRV):
        return None
    mean, sd = beta.owner.op.dist_params(beta.owner)
    shift = _with(mean, alpha, 1.0)
    center = prior.center({name: probe(roles[name]) for name in prior.defaults})
    tied = probe.equal(mean - shift, np.log(probe(alpha)) + center)
    if not tied or parents(probe.model, sd) or not (line := _as_line(probe, shift, coef)):
        return None
    typical = Hyperprior("LogNormal", -float(probe(line.intercept)), float(probe(sd)))
    return typical, probe(line.slopes)


def written_block(model: Any, rate: Any, counts: PoissonCounts | None) -> Block:
    """The block of a ``pm.Gamma``. A hyperparameter with any other prior is left to NUTS."""
    probe = _Probe(model)
    roles = _gamma_layer(probe, rate)
    prior, own = _local_layer(probe, rate, roles)
    roles |= own
    names = ("alpha", "beta", *own)
    hyper = {name: _hyperprior(model, name, roles[name]) or roles[name] for name in names}
    given = {name: graph for name, graph in hyper.items() if not isinstance(graph, Hyperprior)}
    coef, line = _coefficients(probe, counts)
    coef_mean = coef_sd = x_mean = np.zeros(0)
    if line:
        roles["coef"], x_mean = coef, 0 * probe.point[coef]
        coef_mean, coef_sd = (probe(v) + x_mean for v in coef.owner.op.dist_params(coef.owner))
    if typical := _typical_rate(probe, prior, roles, coef):
        del hyper["beta"], given["beta"]
        hyper["typical_rate"], x_mean = typical
    free = {"log_lam": rate} | {role: v for role, v in roles.items() if role not in given}
    # Each must have its one part to play, or else the updates would miss a term.
    parts = [*free.values(), *(rv for graph in given.values() for rv in parents(model, graph))]
    if twice := [v.name for v in free.values() if parts.count(v) > 1]:
        raise _unrecognised(rate, f"{twice[0]} has more than one part in its prior.")
    hierarchy = Hierarchy(prior, hyper, coef_mean, coef_sd, x_mean, reference_rate=1.0)
    block = Block(hierarchy, free, given)
    if counts and line:
        return block.with_counts(counts._replace(exposure=pt.exp(line.intercept)), line.slopes)
    return block.with_counts(counts)
