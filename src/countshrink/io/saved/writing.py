"""Write a fit."""

from __future__ import annotations

import io
import json
from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from countshrink import inference_data
from countshrink._version import __version__
from countshrink.checks.cautions import cautions
from countshrink.checks.convergence import diagnostics
from countshrink.common import memory
from countshrink.common.messages import option, warn
from countshrink.data.placing.structure import Structure
from countshrink.errors import InputError
from countshrink.io.files import atomic
from countshrink.io.saved.format import (
    FORMAT_VERSION,
    GROUP,
    HIERARCHY_ARRAYS,
    ROW_ARRAYS,
    ROW_RECORDS,
    encode_hyperpriors,
    fingerprint,
    group_digests,
)
from countshrink.models.registry import PRIORS
from countshrink.result import Result

#: Units' draws of more bytes than this bring a mention of the compact file.
_LARGE = 100e6


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def _as_bytes(value: Any) -> np.ndarray:
    """JSON as an array, since an attribute cannot be large."""
    return np.frombuffer(json.dumps(value, default=_plain).encode(), dtype=np.uint8)


def _prior_record(result: Result) -> dict[str, Any]:
    prior = result.prior
    built_in = PRIORS.get(prior.name) is type(prior)
    return {
        "name": prior.name,
        "built_in": built_in,
        "fingerprint": fingerprint(result) if prior.generative and not built_in else [],
        "settings": encode_hyperpriors(prior.settings),
    }


def _structure_record(structure: Structure) -> dict[str, Any]:
    return {
        "groups": structure.groups.to_dict("list"),
        "calendar": structure.calendar and asdict(structure.calendar),
        "links": None if structure.links is None else structure.links.tolist(),
        "kinds": list(structure.kinds),
        "heavy_tails": structure.heavy_tails,
        "screened": structure.screened._asdict(),
    }


def _record(result: Result, compact: bool) -> dict[str, Any]:
    counts, hierarchy = result.counts, result.hierarchy
    return {
        "settings": asdict(result.settings),
        "problems": result.draws.problems,
        "hyperpriors": result.hyperpriors,
        "prior": _prior_record(result),
        # As settled, so that a later change of the defaults leaves a saved fit alone.
        "hierarchy": {
            "hyper": encode_hyperpriors(hierarchy.hyper),
            "unit": hierarchy.reference_rate,
            **{name: getattr(hierarchy, name).tolist() for name in HIERARCHY_ARRAYS},
        },
        "spec": asdict(counts.spec),
        "coding": asdict(counts.coding),
        "covariates": counts.covariates,
        "reference": counts.reference and asdict(counts.reference),
        "standard_mix": counts.standard_mix and asdict(counts.standard_mix),
        "pooled_elsewhere": counts.pooled_elsewhere,
        "structure": counts.structure and _structure_record(counts.structure),
        "ids": [[name, str(column.dtype), column.tolist()] for name, column in counts.ids.items()],
        "names": None if counts.own_names is None else counts.own_names.tolist(),
        "notes": counts.notes.tolist(),
        "warnings": counts.warnings,
        "cautions": cautions(result),
        # Under Gibbs and NUTS they cover draws that a compact file leaves out.
        "compact": {"diagnostics": diagnostics(result).to_dict("split")} if compact else None,
    }


def _own_group(result: Result, compact: bool) -> xr.Dataset:
    counts = result.counts
    variables: dict[str, Any] = {
        name: ("row", getattr(counts, name).astype(float)) for name in ROW_ARRAYS
    }
    if counts.population is not None:
        variables["population"] = "row", counts.population
    for name in ROW_RECORDS:
        if (own := getattr(counts, name)) is not None:
            variables |= {f"{name}_{key}": ("row", v) for key, v in own._asdict().items()}
    if counts.X.size:
        variables["X"] = ("row", "column"), counts.X
    if cases := counts.cases:
        variables["case_starts"] = "edge", cases.starts
        variables["case_counts"] = "case", cases.counts
        variables["case_exposure"] = "case", cases.exposure
        if cases.X.size:
            variables["case_X"] = ("case", "column"), cases.X
    variables["record"] = "byte", _as_bytes(_record(result, compact))
    return xr.Dataset(variables)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """The group without what NetCDF cannot hold: objects such as PyMC's warnings, and None."""
    group = group.drop_vars([k for k, v in group.data_vars.items() if v.dtype == object])
    kept = {k: v for k, v in group.attrs.items() if isinstance(v, str | float) or type(v) is int}
    return group.drop_attrs(deep=False).assign_attrs(kept).drop_encoding()


def _rate_is_lam(posterior: xr.Dataset) -> bool:
    """As it is with no covariates, effects or trials."""
    return "rate" in posterior and "lam" in posterior and posterior["rate"].equals(posterior["lam"])


def _mention_compact(groups: dict[str, Any], path: str | PathLike[str]) -> None:
    places = {"posterior": ("rate", "lam", "log_u"), "log_likelihood": ("y",)}
    size = sum(
        groups[group][name].nbytes
        for group, names in places.items()
        for name in names
        if name in groups.get(group, ())
    )
    if size > _LARGE:
        warn(
            f"The units' draws take {memory.in_words(size)} of {path}. To save without them, and "
            f"load the same table, give {option('compact')}."
        )


def save(result: Result, groups: dict[str, Any] | None, path: str | PathLike[str]) -> None:
    """See :meth:`countshrink.Fit.save`. ``groups`` are ``fit.idata``'s, or None to be compact."""
    import h5netcdf
    import h5py

    if result.counts.cases and result.counts.mask_below:
        raise InputError(
            "A saved case mix holds each row's own count, which masking does not hide. Save a fit "
            "that was made without mask_below, and keep that file as you keep the data."
        )
    own = _own_group(result, compact=groups is None)
    groups = groups or inference_data.compact_groups(result)
    groups = {name: _storable(group) for name, group in groups.items()} | {GROUP: own}
    groups[GROUP].attrs.update(format_version=FORMAT_VERSION, written_by=__version__)
    if linked := _rate_is_lam(groups["posterior"]):
        groups["posterior"] = groups["posterior"].drop_vars("rate")
    # HDF5 can crash the process when a write fails, so it writes only to memory.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for name, group in groups.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode="w"))
    if linked:
        with h5py.File(content, "a") as file:
            file["posterior/rate"] = file["posterior/lam"]
    digests = json.dumps(group_digests(content))
    with h5netcdf.File(content, "a") as file:
        file[GROUP].attrs["digests"] = digests
    with atomic(path) as temporary:
        temporary.write_bytes(content.getbuffer())
    _mention_compact(groups, path)
