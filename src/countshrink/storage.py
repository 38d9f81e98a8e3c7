"""Save and load a fit: NetCDF with ArviZ's groups and one of our own, and no pickle.

docs/decisions.md describes the format. A change to it needs a new ``FORMAT_VERSION``, a migration
in :func:`load`, and a saved file in ``tests/saved``.
"""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from countshrink import __version__, _compat
from countshrink.errors import InputError
from countshrink.fit import Fit
from countshrink.input import Counts
from countshrink.model import Model
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.prior import Prior
from countshrink.models.registry import PRIORS
from countshrink.output import atomic
from countshrink.sampling import Settings

FORMAT_VERSION = 1
_GROUP = "countshrink"
_ROW_ARRAYS = ("lower", "upper", "exposure", "fitted")
_COUNT_FIELDS = ("covariates", "truncated", "expected", "count_name", "exposure_name", "recipe")
_HIERARCHY_ARRAYS = ("coef_mean", "coef_sd", "x_mean")


def _encode(hyper: dict[str, Any]) -> dict[str, Any]:
    return {k: [v.family, *v.args] if isinstance(v, Hyperprior) else v for k, v in hyper.items()}


def _decode(hyper: dict[str, Any]) -> dict[str, Any]:
    return {k: Hyperprior(*v) if isinstance(v, list) else float(v) for k, v in hyper.items()}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def _as_bytes(value: Any) -> np.ndarray:
    """JSON as an array, since an attribute cannot be large."""
    return np.frombuffer(json.dumps(value, default=_plain).encode(), dtype=np.uint8)


def _checksum(groups: dict[str, Any]) -> str:
    """A digest of every number that a loaded fit's results depend on. HDF5 keeps none itself."""
    digest = hashlib.sha256()
    for group in (_GROUP, "posterior"):
        for name in sorted(groups[group].data_vars):
            digest.update(np.ascontiguousarray(groups[group][name].values).data)
    return digest.hexdigest()


def _own_group(fit: Fit) -> xr.Dataset:
    counts, hierarchy = fit.model.counts, fit.model.hierarchy
    record = {
        "settings": asdict(fit.settings),
        "problems": fit._chains.problems,
        "hyperpriors": fit.model.hyperpriors,
        "prior": {
            "name": hierarchy.prior.name,
            "built_in": PRIORS.get(hierarchy.prior.name) is type(hierarchy.prior),
            "settings": _encode(hierarchy.prior.settings),
        },
        # As settled, so that a later change of the defaults leaves a saved fit alone.
        "hierarchy": {"hyper": _encode(hierarchy.hyper), "unit": hierarchy.unit}
        | {name: getattr(hierarchy, name).tolist() for name in _HIERARCHY_ARRAYS},
        "counts": {name: getattr(counts, name) for name in _COUNT_FIELDS},
        "ids": [[name, str(column.dtype), column.tolist()] for name, column in counts.ids.items()],
        "notes": counts.notes.tolist(),
    }
    variables = {name: ("row", getattr(counts, name).astype(float)) for name in _ROW_ARRAYS}
    variables["record"] = ("byte", _as_bytes(record))
    return xr.Dataset(variables | ({"X": (("row", "column"), counts.X)} if counts.X.size else {}))


def _storable(group: xr.Dataset) -> xr.Dataset:
    """The group without what NetCDF cannot hold: objects such as PyMC's warnings, and None."""
    group = group.drop_vars([k for k, v in group.data_vars.items() if v.dtype == object])
    kept = {k: v for k, v in group.attrs.items() if isinstance(v, str | float) or type(v) is int}
    return group.drop_attrs(deep=False).assign_attrs(kept).drop_encoding()


def save(fit: Fit, path: str | PathLike[str]) -> None:
    """See :meth:`countshrink.Fit.save`."""
    groups = {name: _storable(group) for name, group in _compat.groups_of(fit.idata).items()}
    groups[_GROUP] = _own_group(fit)
    groups[_GROUP].attrs.update(
        format_version=FORMAT_VERSION, written_by=__version__, sha256=_checksum(groups)
    )
    with atomic(path) as temporary:
        for index, (name, group) in enumerate(groups.items()):
            group.to_netcdf(temporary, "a" if index else "w", group=name, engine="h5netcdf")


def _read(path: Path) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def _prior(saved: dict[str, Any], given: Prior | None, path: Path) -> Prior:
    if saved["built_in"] and saved["name"] in PRIORS:
        return PRIORS[saved["name"]](**_decode(saved["settings"]))
    if given is None or getattr(given, "name", None) != saved["name"]:
        raise InputError(
            f"{path} was fitted under the prior {saved['name']!r}, which is not built in, and a "
            "file holds no code. Pass that prior: cs.load(path, prior=...)."
        )
    return given


def _counts(own: xr.Dataset, record: dict[str, Any]) -> Counts:
    ids = {name: pd.Series(values).astype(kind) for name, kind, values in record["ids"]}
    arrays: dict[str, Any] = {name: own[name].values for name in _ROW_ARRAYS}
    counts = Counts(
        ids=pd.DataFrame(ids),
        X=own["X"].values if "X" in own else np.zeros((own.sizes["row"], 0)),
        notes=np.array(record["notes"], dtype=object),
        **arrays,
        **record["counts"],
    )
    return replace(counts, fitted=counts.fitted == 1, covariates=tuple(counts.covariates))


def load(path: str | PathLike[str], *, prior: Prior | None = None) -> Fit:
    """Open a fit kept by :meth:`Fit.save`. A fit under your own prior needs that ``prior``."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    damaged = f"{path} is damaged, or is not a saved fit. Restore it, or fit and save again."
    try:
        groups = _read(path)
        version = int(groups[_GROUP].attrs["format_version"])
        intact = version > FORMAT_VERSION or groups[_GROUP].attrs["sha256"] == _checksum(groups)
    except Exception as error:  # HDF5 reports damage through many kinds of exception.
        raise InputError(damaged) from error
    if not intact:
        raise InputError(damaged)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this countshrink reads up to {FORMAT_VERSION}. "
            "Upgrade countshrink to open it."
        )
    own = groups.pop(_GROUP)
    record = json.loads(own["record"].values.tobytes())
    saved, prior = record["hierarchy"], _prior(record["prior"], prior, path)
    model = Model.from_counts(_counts(own, record), prior=prior, hyperpriors=record["hyperpriors"])
    arrays = {name: np.array(saved[name], dtype=float) for name in _HIERARCHY_ARRAYS}
    model.hierarchy = Hierarchy(prior, _decode(saved["hyper"]), unit=saved["unit"], **arrays)
    return Fit._from_groups(
        model, Settings(**record["settings"]), groups, problems=record["problems"]
    )
