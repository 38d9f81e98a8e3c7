"""What differs between ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6).

Delete this module when support for the former ends.
"""

from __future__ import annotations

from importlib.metadata import version
from typing import Any

import numpy as np

OLD_ARVIZ = version("arviz").startswith("0.")


def container(groups: dict[str, Any]) -> Any:
    """ArviZ's own container for these xarray data sets."""
    if OLD_ARVIZ:
        import arviz as az

        return az.InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(groups)


def is_container(thing: Any) -> bool:
    """Whether this is the container of either ArviZ."""
    return type(thing).__name__ in ("InferenceData", "DataTree")


def groups_of(idata: Any) -> dict[str, Any]:
    """A container's groups, as xarray data sets."""
    if type(idata).__name__ == "InferenceData":
        return {name: idata[name] for name in idata.groups()}
    return {name: node.to_dataset() for name, node in idata.children.items()}


def for_loo_pit(observed: Any, replicated: Any, rng: Any) -> tuple[Any, Any]:
    """Counts from which ArviZ's LOO-PIT is uniform when the model is right.

    ArviZ 1 breaks ties at random. ArviZ 0.23 counts every tie as below, and first smooths integers
    across units. So it gets floats, with a random share of each unit's ties one bit higher.
    """
    if not OLD_ARVIZ:
        return observed, replicated.astype(np.int64)
    above = (replicated == observed) & (rng.random(replicated.shape) > rng.random(len(observed)))
    return observed.astype(float), np.where(above, np.nextafter(replicated, np.inf), replicated)


def loo(idata: Any, relative_efficiency: float) -> Any:
    """ArviZ's pointwise leave-one-out result."""
    import arviz as az

    return az.loo(idata, pointwise=True, reff=relative_efficiency)


def loo_parts(result: Any) -> dict[str, Any]:
    """A leave-one-out result's figures, under names that do not depend on the version."""
    names = ("elpd_loo", "p_loo", "loo_i") if OLD_ARVIZ else ("elpd", "p", "elpd_i")
    elpd, p, pointwise = (getattr(result, name) for name in names)
    return {
        "elpd": float(elpd),
        "se": float(result.se),
        "p": float(p),
        "pointwise": pointwise.values,
        "pareto_k": result.pareto_k.values,
    }
