"""Save and load a fit: NetCDF with ArviZ's groups and one of our own, and no pickle.

docs/decisions.md describes the format. A change to it needs a new ``FORMAT_VERSION``, a migration
in :func:`read`, and a saved file in ``tests/saved``.
"""

from __future__ import annotations

import hashlib
import io
import json
import tempfile
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from countshrink import inference_data, memory
from countshrink._version import __version__
from countshrink.checks.cautions import cautions
from countshrink.checks.convergence import diagnostics
from countshrink.custom_samplers.interface import Draws, Settings
from countshrink.custom_samplers.units.marginal import take
from countshrink.errors import InputError
from countshrink.input import Counts
from countshrink.input.counts import Margins
from countshrink.input.direct import Direct
from countshrink.input.messages import option, warn
from countshrink.input.periods import Calendar
from countshrink.input.structure import Structure
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.hyperpriors import Hyperprior, OtherHyperprior
from countshrink.models.prior import GLOBALS, Prior
from countshrink.models.registry import PRIORS
from countshrink.output import atomic
from countshrink.result import Result

FORMAT_VERSION = 5
_GROUP = "countshrink"
_ROW_ARRAYS = ("lower", "upper", "exposure", "fitted")
_ROW_RECORDS: dict[str, Any] = {"direct": Direct, "margins": Margins}
_COUNT_FIELDS = ("covariates", "truncated", "expected", "count_name", "exposure_name", "recipe")
_HIERARCHY_ARRAYS = ("coef_mean", "coef_sd", "x_mean")
#: Units' draws of more bytes than this bring a mention of the compact file.
_LARGE = 100e6
#: The values of ``log u`` at which a fingerprint is taken.
_PLACES = np.sinh(np.linspace(-6, 6, 49))[None]


def _encode(hyper: dict[str, Any]) -> dict[str, Any]:
    def encode(value: Any) -> Any:
        if isinstance(value, OtherHyperprior):
            return {"description": value.family, "support": [str(end) for end in value.bounds]}
        return [value.family, *value.args] if isinstance(value, Hyperprior) else value

    return {name: encode(value) for name, value in hyper.items()}


def _decode(hyper: dict[str, Any], given: Prior | None) -> dict[str, Any]:
    """A hyperprior that only PyMC has is taken from the ``given`` prior, where that has it."""

    def decode(name: str, value: Any) -> Any:
        if not isinstance(value, dict):
            return Hyperprior(*value) if isinstance(value, list) else float(value)
        if given is None:
            return OtherHyperprior(value["description"], *map(float, value["support"]))
        if repr(passed := given.settings.get(name)) != value["description"]:
            raise InputError(
                f"The saved fit has {name} ~ {value['description']}, and the prior that you "
                f"passed has {passed}. Pass the prior as it was then."
            )
        return passed

    return {name: decode(name, value) for name, value in hyper.items()}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value)


def _as_bytes(value: Any) -> np.ndarray:
    """JSON as an array, since an attribute cannot be large."""
    return np.frombuffer(json.dumps(value, default=_plain).encode(), dtype=np.uint8)


def _format_1_checksum(groups: dict[str, Any]) -> str:
    digest = hashlib.sha256()
    for group in (_GROUP, "posterior"):
        for name in sorted(groups[group].data_vars):
            digest.update(np.ascontiguousarray(groups[group][name].values).data)
    return digest.hexdigest()


def _digests(path: Path | io.BytesIO) -> dict[str, str]:
    """A digest of each group's variables and labels, as stored. HDF5 keeps none itself."""
    import h5netcdf

    digests = {}
    with h5netcdf.File(path, "r") as file:
        for name, group in file.groups.items():
            digest = hashlib.sha256()
            for key in sorted(group.variables):
                values = np.asarray(group.variables[key][...])
                if values.dtype == object:
                    texts = [v if isinstance(v, bytes) else str(v).encode() for v in values.flat]
                    values = np.frombuffer(b"\0".join(texts), np.uint8)
                digest.update(key.encode())
                digest.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
            digests[name] = digest.hexdigest()
    return digests


def _fingerprint(result: Result) -> list[float]:
    """The prior's components at fixed places, under five of the fit's draws."""
    hierarchy, posterior = result.hierarchy, result.posterior
    theta = take(posterior.theta, posterior.spread_rows(5))
    params = {name: values[:, None] for name, values in hierarchy.local_params(theta).items()}
    with np.errstate(all="ignore"):
        parts = [
            log_weight + (0.0 if log_density is None else log_density(_PLACES))
            for log_weight, log_density in hierarchy.prior.components(params)
        ]
    shape = (len(theta["alpha"]), _PLACES.size)
    return np.fmax([np.broadcast_to(part, shape) for part in parts], -1e6).ravel().tolist()


def _own_group(result: Result, compact: bool) -> xr.Dataset:
    counts, hierarchy = result.counts, result.hierarchy
    built_in = PRIORS.get(hierarchy.prior.name) is type(hierarchy.prior)
    record = {
        "settings": asdict(result.settings),
        "problems": result.draws.problems,
        "hyperpriors": result.hyperpriors,
        "prior": {
            "name": hierarchy.prior.name,
            "built_in": built_in,
            "fingerprint": _fingerprint(result)
            if hierarchy.prior.generative and not built_in
            else [],
            "settings": _encode(hierarchy.prior.settings),
        },
        # As settled, so that a later change of the defaults leaves a saved fit alone.
        "hierarchy": {"hyper": _encode(hierarchy.hyper), "unit": hierarchy.reference_rate}
        | {name: getattr(hierarchy, name).tolist() for name in _HIERARCHY_ARRAYS},
        "counts": {name: getattr(counts, name) for name in _COUNT_FIELDS},
        "ids": [[name, str(column.dtype), column.tolist()] for name, column in counts.ids.items()],
        "notes": counts.notes.tolist(),
        "warnings": counts.warnings,
        "cautions": cautions(result),
    }
    if compact:  # Under Gibbs and NUTS they cover draws that the file leaves out.
        record["compact"] = {"diagnostics": diagnostics(result).to_dict("split")}
    variables = {name: ("row", getattr(counts, name).astype(float)) for name in _ROW_ARRAYS}
    if counts.population is not None:
        variables["population"] = "row", counts.population
    for name in _ROW_RECORDS:
        if (own := getattr(counts, name)) is not None:
            variables |= {f"{name}_{key}": ("row", v) for key, v in own._asdict().items()}
    if structure := counts.structure:
        record["structure"] = {
            "groups": structure.groups.to_dict("list"),
            "calendar": structure.calendar and asdict(structure.calendar),
            "links": None if structure.links is None else structure.links.tolist(),
            "piece_levels": structure.piece_levels,
        }
    variables["record"] = ("byte", _as_bytes(record))
    return xr.Dataset(variables | ({"X": (("row", "column"), counts.X)} if counts.X.size else {}))


def _storable(group: xr.Dataset) -> xr.Dataset:
    """The group without what NetCDF cannot hold: objects such as PyMC's warnings, and None."""
    group = group.drop_vars([k for k, v in group.data_vars.items() if v.dtype == object])
    kept = {k: v for k, v in group.attrs.items() if isinstance(v, str | float) or type(v) is int}
    return group.drop_attrs(deep=False).assign_attrs(kept).drop_encoding()


def _mention_compact(groups: dict[str, Any], path: str | PathLike[str]) -> None:
    places = {"posterior": ("lam", "log_u"), "log_likelihood": ("y",)}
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

    own = _own_group(result, compact=groups is None)
    groups = groups or inference_data.compact_groups(result)
    groups = {name: _storable(group) for name, group in groups.items()} | {_GROUP: own}
    groups[_GROUP].attrs.update(format_version=FORMAT_VERSION, written_by=__version__)
    # HDF5 can crash the process when a write fails, so it writes only to memory.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for name, group in groups.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode="w"))
    digests = json.dumps(_digests(content))
    with h5netcdf.File(content, "a") as file:
        file[_GROUP].attrs["digests"] = digests
    with atomic(path) as temporary:
        temporary.write_bytes(content.getbuffer())
    _mention_compact(groups, path)


def _read(path: Path) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def _prior(saved: dict[str, Any], given: Prior | None, path: Path) -> Prior:
    if saved["built_in"] and saved["name"] in PRIORS:
        return PRIORS[saved["name"]](**_decode(saved["settings"], given))
    if given is None or getattr(given, "name", None) != saved["name"]:
        raise InputError(
            f"{path} was fitted under the prior {saved['name']!r}, which is not built in, and a "
            "file holds no code. Pass that prior: cs.load(path, prior=...)."
        )
    return given


def _counts(own: xr.Dataset, record: dict[str, Any]) -> Counts:
    ids = {name: pd.Series(values).astype(kind) for name, kind, values in record["ids"]}
    arrays: dict[str, Any] = {name: own[name].values for name in _ROW_ARRAYS}
    arrays["population"] = own["population"].values if "population" in own else None
    for name, kind in _ROW_RECORDS.items():
        if f"{name}_{kind._fields[0]}" in own:
            arrays[name] = kind(*(own[f"{name}_{key}"].values for key in kind._fields))
    counts = Counts(
        ids=pd.DataFrame(ids),
        X=own["X"].values if "X" in own else np.zeros((own.sizes["row"], 0)),
        notes=np.array(record["notes"], dtype=object),
        warnings=tuple(record.get("warnings", ())),
        **arrays,
        **record["counts"],
    )
    if saved := record.get("structure"):
        groups = pd.DataFrame(saved["groups"], index=counts.ids.index, dtype=object)
        calendar = saved["calendar"] and Calendar(**saved["calendar"])
        links = saved["links"] and np.array(saved["links"])
        levels = saved.get("piece_levels", False)  # from format 5
        structure = Structure(counts.ids, groups, calendar, links, piece_levels=levels)
        counts = replace(counts, structure=structure)
    return replace(counts, fitted=counts.fitted == 1, covariates=tuple(counts.covariates))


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
    """The file's groups and its format, unless it is damaged or too new."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    damaged = f"{path} is damaged, or is not a saved fit. Restore it, or fit and save again."
    try:
        groups = _read(path)
        attrs = groups[_GROUP].attrs
        version = int(attrs["format_version"])
        if version == 1:
            intact = attrs["sha256"] == _format_1_checksum(groups)
        elif version <= FORMAT_VERSION:  # Groups that were added later are the user's own.
            intact = json.loads(attrs["digests"]).items() <= _digests(path).items()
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


def _another_density(path: Path, name: str) -> InputError:
    return InputError(
        f"{path} was fitted under another density than that of the prior {name!r} that you "
        "passed. Pass the prior as it was then, or fit again."
    )


def _check_format_1(result: Result, path: Path, built_in: bool) -> None:
    """Format 1 has no digest of the log likelihood and no fingerprint, so compute it again."""
    if "log_likelihood" not in result.draws.groups:
        return
    stored = result.draws.groups["log_likelihood"]
    fresh = inference_data.log_likelihood_group(result, slice(None), result.settings.chains)
    agrees = np.zeros(1, bool)
    if "y" in stored and stored["y"].shape == fresh["y"].shape:
        agrees = np.isclose(stored["y"].values, fresh["y"].values, rtol=1e-6, atol=1e-6)
    if agrees.all():
        return
    # Under Gibbs, the file may hold PyMC's conditional likelihood.
    if not built_in and agrees.mean() < 0.5 and result.settings.sampler != "gibbs":
        raise _another_density(path, result.prior.name)
    result.draws.groups["log_likelihood"] = fresh
    other = "" if built_in else ", or is of another prior than the one that you passed"
    warn(
        f"The log likelihood in {path} is damaged, or is not the integrated one{other}. "
        "It has been computed again from the draws."
    )


def read(path: str | PathLike[str], given: Prior | None) -> Result:
    """See :func:`countshrink.load`."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    groups, version = _read_checked(path)
    own = groups.pop(_GROUP)
    record = json.loads(own["record"].values.tobytes())
    saved, prior = record["hierarchy"], _prior(record["prior"], given, path)
    if prior.generative and set(saved["hyper"]) - set(GLOBALS) != set(prior.defaults):
        raise _another_density(path, prior.name)
    arrays = {name: np.array(saved[name], dtype=float) for name in _HIERARCHY_ARRAYS}
    hierarchy = Hierarchy(
        prior, _decode(saved["hyper"], given), reference_rate=saved["unit"], **arrays
    )
    counts = _counts(own, record)
    draws = replace(
        Draws.from_groups(hierarchy, counts.observations, groups), problems=record["problems"]
    )
    settings = Settings(**record["settings"])
    result = Result(counts, hierarchy, record["hyperpriors"], settings, draws)
    result.cautions = record.get("cautions")
    if compact := record.get("compact"):
        result.diagnostics = pd.DataFrame(**compact["diagnostics"], dtype=float)
        attrs = draws.groups.pop("posterior").attrs  # It is made again, with the units.
        draws.seconds, draws.library = attrs["sampling_time"], attrs["inference_library"]
    if version == 1:
        _check_format_1(result, path, record["prior"]["built_in"])
    elif then := record["prior"]["fingerprint"]:
        now = _fingerprint(result)
        if len(now) != len(then) or not np.allclose(now, then, rtol=1e-6, atol=1e-4):
            raise _another_density(path, prior.name)
    return result
