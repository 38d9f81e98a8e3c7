"""Counts with their rates integrated out, as one line of a user's own PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from countshrink.common.arrays import Array
from countshrink.custom_samplers.nuts.integrated import counts_functions
from countshrink.custom_samplers.quadrature.batches import within_range
from countshrink.custom_samplers.quadrature.marginal import MAX_LOG_ODDS, SortedUnits
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.ig import draw_log_gamma
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Params, Prior
from countshrink.models.pymc.layers import add_hyperparameters, hierarchy_for_user
from countshrink.models.pymc.tensors import as_double, compile_function, evaluate
from countshrink.models.registry import DEFAULT


def _checked_counts(name: str, observed: Any) -> Any:
    if observed is None:
        return None
    symbolic = isinstance(observed, pt.TensorVariable)
    counts = np.ma.filled(
        np.ma.asarray(evaluate(observed) if symbolic else observed, float), np.nan
    )
    bad = np.flatnonzero(~((counts >= 0) & (counts % 1 == 0)))
    if len(bad):
        raise InputError(
            f"{name!r} must hold whole counts of 0 or more, but position {bad[0]} holds "
            f"{counts.ravel()[bad[0]]}. Correct or leave out such units."
        )
    return observed if symbolic else counts


def _distribution(hierarchy: Hierarchy, values: Params, exposure: Any) -> tuple[list[Any], Any]:
    """``pm.CustomDist``'s parameters and functions. The last parameter serves only the rates."""
    log_beta = pt.log(as_double(values["beta"]))
    params = hierarchy.local_params(values, pytensor_ops())
    above = values["alpha"], pt.log(as_double(exposure)) - log_beta, *params.values(), log_beta
    return list(map(as_double, above)), counts_functions(hierarchy.prior, list(params))


def _draw_log_u(
    prior: Prior, params: Params, alpha: Array, log_odds: Array, y: Array, rng: np.random.Generator
) -> Array:
    """For units that share their hyperparameters, a row for each draw of those."""
    none = np.zeros(0)
    hierarchy = Hierarchy(prior, {}, none, none, none, reference_rate=1.0)
    theta = within_range(hierarchy, {"alpha": alpha, "beta": np.ones(len(alpha)), **params})
    log_odds = np.clip(
        log_odds + np.log(alpha / theta["alpha"])[:, None], -MAX_LOG_ODDS, MAX_LOG_ODDS
    )
    units = SortedUnits(Observations(y, y, np.exp(log_odds.mean(0)), np.zeros((len(y), 0))))
    log_odds = np.ascontiguousarray(log_odds[:, units.order])
    drawn = units.draw_latent(hierarchy, theta, log_odds, np.arange(len(alpha) + 1), rng)
    return drawn.log_u[:, units.restore]


def _at_each_draw(model: pm.Model, graphs: list[Any], posterior: Any, shape: Any) -> Array:
    """Graphs of a model's variables, shaped (graph, draw, unit)."""
    feeding = set(ancestors(graphs, model.free_RVs))
    inputs = [rv for rv in model.free_RVs if rv in feeding]
    if absent := [rv.name for rv in inputs if rv.name not in posterior]:
        raise InputError(f"The run has no draws of {', '.join(absent)}. Keep them in var_names.")
    flat = pt.stack([pt.broadcast_to(graph, shape).ravel() for graph in graphs])
    function = compile_function(inputs, flat, mode="FAST_COMPILE")
    draws = [posterior[rv.name].transpose("chain", "draw", ...).values for rv in inputs]
    places = np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"])
    return np.stack([function(*(values[place] for values in draws)) for place in places], axis=1)


class ShrinkageCounts:
    """Add counts to the current PyMC model, with each unit's ``u`` and rate integrated out.

    The log probability is differentiable, so NUTS samples only what lies above the units. The
    hyperparameters are added as ``{name}_alpha`` and so on.

    Parameters
    ----------
    name
        The variable's name.
    prior, hyperpriors
        As in :class:`Model`. A hyperparameter may be a variable of your model, one value or
        one a unit: ``prior=cs.IG(beta=by_region[region])``.
    exposure
        Any positive expression.
    observed
        The counts.
    reference_rate
        The default hyperpriors put the typical rate within a factor of about 400 of this, so set
        it unless the exposures are expected counts.
    dims, shape
        The number of units, if nothing else gives it.

    Examples
    --------
    >>> with pm.Model():
    ...     y = cs.ShrinkageCounts("y", exposure=[4, 2, 9], observed=[3, 0, 41])
    """

    def __new__(
        cls,
        name: str,
        prior: str | Prior = DEFAULT,
        *,
        exposure: Any = 1.0,
        observed: Any = None,
        hyperpriors: str = "default",
        reference_rate: float = 1.0,
        dims: Any = None,
        shape: Any = None,
    ) -> Any:
        hierarchy = hierarchy_for_user(prior, hyperpriors, reference_rate)
        observed = _checked_counts(name, observed)
        values = add_hyperparameters(hierarchy, f"{name}_", for_nuts=True)
        params, functions = _distribution(hierarchy, values, exposure)
        counts = pm.CustomDist(
            name, *params, **functions, observed=observed, dims=dims, shape=shape
        )
        type(counts.owner.op).countshrink_prior = hierarchy.prior
        return counts

    @classmethod
    def dist(
        cls, prior: Prior, *, exposure: Any = 1.0, reference_rate: float = 1.0, **kwargs: Any
    ) -> Any:
        """The same distribution, outside any model, as for ``pm.Mixture`` or ``pm.Censored``.

        Parameters
        ----------
        prior
            It gives every hyperparameter, as a number or as a variable of your model.
        exposure, reference_rate
            As above. The second matters only to a density that contains ``beta``, as GH's does.
        **kwargs
            As for any PyMC distribution.

        Examples
        --------
        >>> counts = cs.ShrinkageCounts.dist(cs.EH(alpha=2, beta=1, gamma=3), exposure=[4, 2, 9])
        """
        hierarchy = hierarchy_for_user(prior, "default", reference_rate)
        if hierarchy.free:
            given = ", ".join(f"{name}=..." for name in hierarchy.hyper)
            raise InputError(
                f"A .dist() adds no variables, so it cannot learn {', '.join(hierarchy.free)}. "
                "Give numbers, or variables of your model: "
                f"cs.{type(hierarchy.prior).__name__}({given})."
            )
        xp = pytensor_ops()
        values = {name: as_double(value) for name, value in hierarchy.hyper.items()}
        values["beta"] = pt.exp(hierarchy.log_beta(pt.log(values[hierarchy.scale]), values, xp))
        params, functions = _distribution(hierarchy, values, exposure)
        return pm.CustomDist.dist(*params, **functions, **kwargs)

    @classmethod
    def rates(cls, counts: Any, idata: Any, *, model: Any = None, random_seed: Any = None) -> Any:
        """Each unit's rate, drawn exactly given its count, for each draw of a run.

        A count's mean is its rate times its ``exposure``. Returns an xarray array.

        Parameters
        ----------
        counts
            The observed variable, or its name.
        idata
            What ``pm.sample`` returned.
        model
            By default, the current one.
        random_seed
            A whole number or a NumPy generator.

        Examples
        --------
        >>> with pm.Model():  # doctest: +SKIP
        ...     y = cs.ShrinkageCounts("y", exposure=[4, 2, 9], observed=[3, 0, 41])
        ...     rates = cs.ShrinkageCounts.rates(y, pm.sample())
        """
        import xarray as xr

        model = pm.modelcontext(model)
        counts = model[counts] if isinstance(counts, str) else counts
        op = counts.owner.op
        if not hasattr(op, "countshrink_prior") or counts not in model.observed_RVs:
            raise InputError(f"{counts.name} is not an observed cs.ShrinkageCounts of this model.")
        prior, posterior = op.countshrink_prior, idata["posterior"]
        y = evaluate(model.rvs_to_values[counts]).astype(float)
        above = _at_each_draw(model, list(op.dist_params(counts.owner)), posterior, y.shape)
        alpha, log_odds, *own, log_beta = above
        names = [*prior.defaults, *["beta"] * prior.uses_beta]
        rng = np.random.default_rng(random_seed)
        log_u = np.empty_like(alpha)
        kinds = np.unique(np.vstack([alpha, *own]), axis=1, return_inverse=True)[1].ravel()
        for kind in range(kinds.max() + 1):
            alike = np.flatnonzero(kinds == kind)
            params = {name: v[:, alike[0]] for name, v in zip(names, own, strict=True)}
            log_u[:, alike] = _draw_log_u(
                prior, params, alpha[:, alike[0]], log_odds[:, alike], y.ravel()[alike], rng
            )
        log_gamma = draw_log_gamma(rng, y.ravel() + alpha, alpha.shape)
        rates = np.exp(log_gamma - log_beta - np.logaddexp(log_odds, -log_u))
        unnamed = [f"{counts.name}_dim_{axis}" for axis in range(y.ndim)]
        dims = model.named_vars_to_dims.get(counts.name, unnamed)
        coords = {name: posterior[name].values for name in ("chain", "draw")}
        shape = *map(len, coords.values()), *y.shape
        coords |= {name: list(model.coords[name]) for name in dims if model.coords.get(name)}
        return xr.DataArray(rates.reshape(shape), coords, ("chain", "draw", *dims), name="rate")
