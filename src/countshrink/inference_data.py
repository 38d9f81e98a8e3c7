"""A fit's draws as the xarray groups that ArviZ reads."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import numpy as np

from countshrink import __version__, memory

if TYPE_CHECKING:
    from countshrink.fit import Fit

_DIMENSION = {"coef": "covariate", "lam": "unit", "log_u": "unit", "rate": "unit", "y": "unit"}


def dataset(fit: Fit, draws: dict[str, np.ndarray], units: Any = slice(None)) -> Any:
    """Arrays shaped (chain, draw, ...), with their dimensions named and labelled."""
    import xarray as xr

    variables = {
        name: (("chain", "draw", _DIMENSION.get(name, "atom"))[: values.ndim], values)
        for name, values in draws.items()
        if values.size
    }
    result, counts = xr.Dataset(variables), fit.model.counts
    labels = {name: np.arange(size) for name, size in result.sizes.items()}
    if "unit" in labels:
        labels["unit"] = counts.units[units]
    if "covariate" in labels:
        labels["covariate"] = np.array(counts.covariates, dtype=object)
    return result.assign_coords(labels)


def log_likelihood_group(fit: Fit, rows: Any, chains: int) -> Any:
    """The integrated pointwise log likelihood at these draws."""
    values = fit._posterior.log_likelihood(fit._posterior.data, rows)
    # ArviZ cannot fit a tail to a constant. Noise far below the quadrature's error gives it one.
    flat = np.ptp(values, axis=0) < 1e-9
    values[:, flat] += 1e-10 * np.random.default_rng(0).standard_normal((len(values), 1))
    return dataset(fit, {"y": values.reshape(chains, -1, values.shape[1])})


def keeps_units(fit: Fit) -> bool:
    """Whether ``fit.idata`` holds every unit's draws."""
    if "posterior" in fit._groups:
        return "lam" in fit._groups["posterior"]
    return fit._posterior.size * len(fit._posterior.data) <= memory.MOST_UNIT_DRAWS


def posterior_group(fit: Fit) -> Any:
    """The hyperparameters' draws, and the units' where they are kept."""
    posterior, start, draws = fit._posterior, time.perf_counter(), dict(fit.hyper)
    if keeps_units(fit):
        units = posterior.draw(posterior.data, slice(None), fit.settings.stream(1))
        draws |= {name: values.reshape(*posterior.shape, -1) for name, values in units.items()}
    seconds = fit._seconds + time.perf_counter() - start
    return dataset(fit, draws).assign_attrs(
        inference_library="countshrink",
        inference_library_version=__version__,
        sampling_time=seconds,
    )


def add_other_groups(fit: Fit, groups: dict[str, Any]) -> None:
    """Add whichever are missing of the statistics, the counts and the log likelihood."""
    import xarray as xr

    if "sample_stats" not in groups and fit._chains.stats:
        groups["sample_stats"] = dataset(fit, fit._chains.stats)
    if "observed_data" not in groups:
        y, units = fit._posterior.data.recorded, fit.model.counts.units
        groups["observed_data"] = xr.Dataset({"y": ("unit", y)}, {"unit": units})
    # With this in place, ArviZ's own loo and compare use the integrated likelihood.
    if "log_likelihood" not in groups and keeps_units(fit) and fit.model.prior.generative:
        groups["log_likelihood"] = log_likelihood_group(fit, slice(None), fit.settings.chains)
