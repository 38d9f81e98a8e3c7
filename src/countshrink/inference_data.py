"""A fit's draws as the xarray groups that ArviZ reads."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import numpy as np

from countshrink._version import __version__
from countshrink.common import memory
from countshrink.custom_samplers.interface import Stream
from countshrink.data.counts import Counts
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.result import Result

_DIMENSION = {"coef": "covariate", "lam": "unit", "log_u": "unit", "rate": "unit", "y": "unit"}


def dataset(result: Result, draws: dict[str, np.ndarray], units: Any = slice(None)) -> Any:
    """Arrays shaped (chain, draw, ...), with their dimensions named and labelled."""
    import xarray as xr

    dimensions = dict(_DIMENSION)
    if "effects" in draws and (effects := result.data.effects):
        draws = {k: v for k, v in draws.items() if k != "effects"} | effects.split(draws["effects"])
        dimensions |= {term.effect_name: term.dimension for term in effects.terms}
    variables = {
        name: (("chain", "draw", dimensions.get(name, "atom"))[: values.ndim], values)
        for name, values in draws.items()
        if values.size
    }
    group = xr.Dataset(variables)
    numbered = group.assign_coords({name: np.arange(size) for name, size in group.sizes.items()})
    return labelled(result.counts, numbered, units)


def labelled(counts: Counts, group: Any, units: Any = slice(None)) -> Any:
    """A data set with the names of its units, covariates and effects."""
    labels = {"unit": counts.units[units], "covariate": np.array(counts.covariates, dtype=object)}
    if counts.structure:
        labels |= {term.dimension: term.labels for term in counts.structure.effects.terms}
    return group.assign_coords({name: labels[name] for name in labels if name in group.dims})


def log_likelihood_group(result: Result, rows: Any, chains: int) -> Any:
    """The integrated pointwise log likelihood at these draws."""
    values = result.posterior.log_likelihood(result.data, rows)
    if (cases := result.counts.cases) and not result.data.cases:  # With no covariates, it is fixed.
        values += cases[result.counts.fitted].log_arrangements(result.data.likelihood)
    # ArviZ cannot fit a tail to a constant. Noise far below the quadrature's error gives it one.
    flat = np.ptp(values, axis=0) < 1e-9
    values[:, flat] += 1e-10 * np.random.default_rng(0).standard_normal((len(values), 1))
    return dataset(result, {"y": values.reshape(chains, -1, values.shape[1])})


def keeps_units(result: Result) -> bool:
    """Whether ``fit.idata`` holds every unit's draws."""
    if "posterior" in result.draws.groups:
        return "lam" in result.draws.groups["posterior"]
    return result.posterior.size * len(result.data) <= memory.MOST_UNIT_DRAWS


def _draw_posterior(result: Result, with_units: bool) -> Any:
    """The hyperparameters' draws, and the units' if wanted."""
    posterior = result.posterior
    start = time.perf_counter()
    draws = result.draws.hyper | result.spread
    if with_units:
        units = posterior.draw(posterior.data, slice(None), result.settings.stream(Stream.UNITS))
        draws |= {name: values.reshape(*posterior.shape, -1) for name, values in units.items()}
    library = result.draws.library
    seconds = result.draws.seconds + time.perf_counter() - start
    # Raw rates have no hyperparameter, whose draws would bring these.
    counters = dict(zip(("chain", "draw"), map(np.arange, posterior.shape), strict=True))
    group = dataset(result, draws).assign_coords(counters)
    return group.assign_attrs(
        inference_library=library,
        inference_library_version=__version__ if library == "countshrink" else version(library),
        sampling_time=seconds,
    )


def posterior_group(result: Result) -> Any:
    """The group ``posterior``, made on first use."""
    if "posterior" not in result.draws.groups:
        result.draws.groups["posterior"] = _draw_posterior(result, keeps_units(result))
    return result.draws.groups["posterior"]


def readable_names(hierarchy: Hierarchy, data: Observations) -> list[str]:
    """See :attr:`countshrink.Model.var_names`."""
    names = ["coef"] * bool(data.X.shape[1])
    if not hierarchy.prior.generative:
        return names
    shares = [name for name in hierarchy.prior.probabilities if name in hierarchy.free]
    sigmas = [term.sigma_name for term in data.effects.terms] if data.effects else []
    logs = [hierarchy.name_for(f"log_{name}") for name in hierarchy.logged]
    return [hierarchy.name_for("spread"), hierarchy.typical_name, *shares, *names, *sigmas, *logs]


def _for_reading(result: Result, group: Any) -> Any:
    """A posterior with what follows from its draws, and with what can be read coming first."""
    hierarchy, data = result.hierarchy, result.data
    derived = dict(result.spread)
    if hierarchy.prior.generative:
        derived |= hierarchy.rescaled(result.draws.hyper)
    group = group.assign(dataset(result, derived).data_vars)
    rate = hierarchy.name_for("rate")
    if "lam" in group and rate not in group:
        values = group["lam"].values
        if data.X.shape[1] or data.effects or data.likelihood.has_trials:
            flat = values.reshape(-1, len(data))
            values = result.posterior.rate(data, slice(None), flat).reshape(values.shape)
        group[rate] = group["lam"].dims, values
    order = dict.fromkeys([*readable_names(hierarchy, data), rate, *group.data_vars])
    return group[[name for name in order if name in group]].assign_coords(group.coords)


def _log_prior_group(result: Result) -> Any:
    """The densities at the top of the model, which power-scaling raises to a power."""
    hyper, effects = result.draws.hyper, result.data.effects
    densities = result.hierarchy.log_priors(hyper)
    for term in effects.terms if effects else ():
        rate = term.sigma_rate
        densities[term.sigma_name] = np.log(rate) - rate * hyper[term.sigma_name]
    return dataset(result, densities)


def adopt_groups(result: Result) -> None:
    """Label the groups that PyMC gave, and add to them what ours have."""
    draws = result.draws
    groups = {name: labelled(result.counts, group) for name, group in draws.groups.items()}
    for name, ours in (("posterior", draws.hyper | result.spread), ("sample_stats", draws.stats)):
        if name in groups:
            groups[name] = groups[name].assign(dataset(result, ours).data_vars)
    draws.groups = groups


def unit_draws(result: Result, units: Sequence[Any] | None = None) -> Iterator[Any]:
    """See :meth:`countshrink.Fit.unit_draws`."""
    posterior = result.posterior
    every = slice(None)
    units = [units] if isinstance(units, str) else units
    places = np.arange(len(result.data)) if units is None else result.locate(units)
    kept = posterior_group(result) if keeps_units(result) else None
    for span in result.chunks(len(places)):
        some = places[span]
        shape = (*posterior.shape, -1)
        data = result.data[some]
        if kept is None:
            stream = result.settings.stream(Stream.UNITS_IN_CHUNKS, int(some[0]))
            lam = posterior.draw(data, every, stream)["lam"].reshape(shape)
        else:
            lam = kept["lam"].values[..., some]
        rate = posterior.rate(data, every, lam.reshape(-1, len(data))).reshape(shape)
        yield dataset(result, {"lam": lam, "rate": rate}, some)


def _add_small_groups(result: Result, groups: dict[str, Any]) -> dict[str, Any]:
    import xarray as xr

    if "sample_stats" not in groups and result.draws.stats:
        groups["sample_stats"] = dataset(result, result.draws.stats)
    if "observed_data" not in groups:
        y, units = result.data.recorded, result.counts.units
        groups["observed_data"] = xr.Dataset({"y": ("unit", y)}, {"unit": units})
    return groups


def compact_groups(result: Result) -> dict[str, Any]:
    """The groups of ``fit.idata`` without the units' draws, which follow from the rest."""
    return _add_small_groups(result, {"posterior": _draw_posterior(result, with_units=False)})


def all_groups(result: Result) -> dict[str, Any]:
    """The groups of ``fit.idata``, with whichever were missing added."""
    groups = _add_small_groups(result, result.draws.groups)
    groups["posterior"] = _for_reading(result, posterior_group(result))
    # With this in place, ArviZ's own loo and compare use the integrated likelihood.
    if "log_likelihood" not in groups and keeps_units(result) and result.prior.generative:
        groups["log_likelihood"] = log_likelihood_group(result, slice(None), result.settings.chains)
    if "log_prior" not in groups and result.prior.generative:
        # A saved fit may have only the name of a hyperprior from PyMC.
        with suppress(InputError):
            groups["log_prior"] = _log_prior_group(result)
    return {"posterior": groups["posterior"]} | groups
