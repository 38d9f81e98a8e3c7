"""What writing and reading a saved fit share. docs/decisions.md describes the format.

A change to it needs a new ``FORMAT_VERSION``, a step in ``migrations.py``, and a saved file in
``tests/saved``.
"""

from __future__ import annotations

import hashlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from countshrink.custom_samplers.quadrature.batches import take
from countshrink.errors import InputError
from countshrink.models.hyperpriors import Hyperprior, OtherHyperprior
from countshrink.models.prior import Prior
from countshrink.result import Result
from countshrink.standardise.direct import Direct
from countshrink.standardise.margins import Margins

FORMAT_VERSION = 8


GROUP = "countshrink"


ROW_ARRAYS = ("lower", "upper", "exposure", "fitted")


ROW_RECORDS: dict[str, Any] = {"direct": Direct, "margins": Margins}


HIERARCHY_ARRAYS = ("coef_mean", "coef_sd", "x_mean")


#: The values of ``log u`` at which a fingerprint is taken.
_PLACES = np.sinh(np.linspace(-6, 6, 49))[None]


def encode_hyperpriors(hyper: dict[str, Any]) -> dict[str, Any]:
    def encode(value: Any) -> Any:
        if isinstance(value, OtherHyperprior):
            return {"description": value.family, "support": [str(end) for end in value.bounds]}
        return [value.family, *value.args] if isinstance(value, Hyperprior) else value

    return {name: encode(value) for name, value in hyper.items()}


def decode_hyperpriors(hyper: dict[str, Any], given: Prior | None) -> dict[str, Any]:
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


def group_digests(path: Path | io.BytesIO) -> dict[str, str]:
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


def fingerprint(result: Result) -> list[float]:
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


def another_density(path: Path, name: str) -> InputError:
    return InputError(
        f"{path} was fitted under another density than that of the prior {name!r} that you "
        "passed. Pass the prior as it was then, or fit again."
    )
