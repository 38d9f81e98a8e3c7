"""Read a saved fit, unless it is damaged or too new."""

from __future__ import annotations

import json
import tempfile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from countshrink.custom_samplers.interface import Draws, Settings
from countshrink.data.counts import Counts
from countshrink.data.covariates import Coding
from countshrink.data.formula import Formula
from countshrink.data.placing.periods import Calendar
from countshrink.data.placing.structure import Structure
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError
from countshrink.io.saved.format import (
    FORMAT_VERSION,
    GROUP,
    HIERARCHY_ARRAYS,
    ROW_ARRAYS,
    ROW_RECORDS,
    another_density,
    decode_hyperpriors,
    fingerprint,
    group_digests,
)
from countshrink.io.saved.migrations import check_format_1, format_1_checksum, migrated
from countshrink.models.case_mix import CaseMix
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.prior import GLOBALS, Prior
from countshrink.models.registry import PRIORS
from countshrink.models.terms.base import Screened
from countshrink.models.two_sided import for_proportions
from countshrink.result import Result
from countshrink.standardise.mix import StandardMix
from countshrink.standardise.reference import Reference


def _read(path: Path) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def _prior(saved: dict[str, Any], given: Prior | None, path: Path) -> Prior:
    if saved["built_in"] and saved["name"] in PRIORS:
        return PRIORS[saved["name"]](**decode_hyperpriors(saved["settings"], given))
    if given is None or getattr(given, "name", None) != saved["name"]:
        raise InputError(
            f"{path} was fitted under the prior {saved['name']!r}, which is not built in, and a "
            "file holds no code. Pass that prior: cs.load(path, prior=...)."
        )
    return given


def _require_working_library() -> None:
    """Tell a broken installation from a damaged file, by a round trip of a tiny one."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "probe.nc")
        try:
            xr.Dataset({"x": ("row", [1.0])}).to_netcdf(path, group="probe", engine="h5netcdf")
            _read(path)
        except Exception as error:
            raise ImportError(
                f"h5py or h5netcdf does not work here ({error}), so no saved fit can be opened. "
                "Run: pip install --upgrade --force-reinstall h5py h5netcdf"
            ) from error


def _read_checked(path: Path) -> tuple[dict[str, xr.Dataset], int]:
    """The file's groups and its format."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    damaged = f"{path} is damaged, or is not a saved fit. Restore it, or fit and save again."
    try:
        groups = _read(path)
        attrs = groups[GROUP].attrs
        version = int(attrs["format_version"])
        if version == 1:
            intact = attrs["sha256"] == format_1_checksum(groups)
        elif version <= FORMAT_VERSION:  # Groups that were added later are the user's own.
            intact = json.loads(attrs["digests"]).items() <= group_digests(path).items()
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception.
        _require_working_library()
        raise InputError(damaged) from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this countshrink reads up to {FORMAT_VERSION}. "
            "Upgrade countshrink to open it."
        )
    if not intact:
        raise InputError(damaged)
    return groups, version


def _hierarchy(record: dict[str, Any], given: Prior | None, path: Path) -> Hierarchy:
    saved = record["hierarchy"]
    prior = _prior(record["prior"], given, path)
    if record["spec"].get("trials") is not None:
        prior = for_proportions(prior)
    if prior.generative and set(saved["hyper"]) - set(GLOBALS) != set(prior.defaults):
        raise another_density(path, prior.name)
    arrays = {name: np.array(saved[name], dtype=float) for name in HIERARCHY_ARRAYS}
    hyper = decode_hyperpriors(saved["hyper"], given)
    return Hierarchy(prior, hyper, reference_rate=saved["unit"], **arrays)


def _structure(saved: dict[str, Any], ids: pd.DataFrame) -> Structure:
    return Structure(
        ids,
        groups=pd.DataFrame(saved["groups"], index=ids.index, dtype=object),
        calendar=saved["calendar"] and Calendar(**saved["calendar"]),
        links=saved["links"] and np.array(saved["links"]),
        kinds=tuple(saved["kinds"]),
        heavy_tails=saved["heavy_tails"],
        screened=Screened(**saved["screened"]),
    )


def _cases(own: xr.Dataset) -> CaseMix:
    starts, counts, exposure = (own[f"case_{k}"].values for k in ("starts", "counts", "exposure"))
    X = own["case_X"].values if "case_X" in own else np.zeros((len(counts), 0))
    return CaseMix(starts, counts, exposure, X)


def _counts(own: xr.Dataset, record: dict[str, Any]) -> Counts:
    ids = pd.DataFrame({name: pd.Series(cells).astype(kind) for name, kind, cells in record["ids"]})
    arrays: dict[str, Any] = {name: own[name].values for name in ROW_ARRAYS}
    arrays["fitted"] = arrays["fitted"] == 1
    for name, kind in ROW_RECORDS.items():
        if f"{name}_{kind._fields[0]}" in own:
            arrays[name] = kind(*(own[f"{name}_{key}"].values for key in kind._fields))
    options = dict(record["spec"])
    formula = Formula(**options.pop("formula"))
    return Counts(
        ids=ids,
        X=own["X"].values if "X" in own else np.zeros((len(ids), 0)),
        covariates=tuple(record["covariates"]),
        notes=np.array(record["notes"], dtype=object),
        own_names=record["names"] and np.array(record["names"], dtype=object),
        spec=DataSpec(formula, **options).lasting(),
        coding=Coding(**record["coding"]),
        structure=record["structure"] and _structure(record["structure"], ids),
        reference=record["reference"] and Reference(**record["reference"]),
        population=own["population"].values if "population" in own else None,
        cases=_cases(own) if "case_starts" in own else None,
        standard_mix=record["standard_mix"] and StandardMix(**record["standard_mix"]),
        pooled_elsewhere=record["pooled_elsewhere"],
        warnings=tuple(record["warnings"]),
        **arrays,
    )


def read_fit(path: str | PathLike[str], given: Prior | None) -> Result:
    """See :func:`countshrink.load`."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    groups, version = _read_checked(path)
    own = groups.pop(GROUP)
    record = migrated(json.loads(own["record"].values.tobytes()), version)
    hierarchy = _hierarchy(record, given, path)
    counts = _counts(own, record)
    draws = Draws.from_groups(hierarchy, counts.observations, groups)
    draws.problems = record["problems"]
    settings = Settings(**record["settings"])
    result = Result(counts, hierarchy, record["hyperpriors"], settings, draws)
    result.cautions = record["cautions"]
    if compact := record["compact"]:
        result.diagnostics = pd.DataFrame(**compact["diagnostics"], dtype=float)
        attrs = draws.groups.pop("posterior").attrs  # It is made again, with the units.
        draws.seconds = attrs["sampling_time"]
        draws.library = attrs["inference_library"]
    if version == 1:
        check_format_1(result, path, record["prior"]["built_in"])
    if then := record["prior"]["fingerprint"]:
        now = fingerprint(result)
        if len(now) != len(then) or not np.allclose(now, then, rtol=1e-6, atol=1e-4):
            raise another_density(path, result.prior.name)
    return result
