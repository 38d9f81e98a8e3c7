"""All that is known of earlier formats. Each is brought up to date once, as it is loaded."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from countshrink import inference_data
from countshrink.common.messages import warn
from countshrink.io.saved.format import GROUP, another_density
from countshrink.result import Result

#: The options that a recipe had under the same names as a ``DataSpec``.
_CELL_OPTIONS = (
    *("suppressed", "truncated", "fractional", "missing"),
    *("sum_repeats", "sum_counts", "skip_zero_exposure"),
)
#: The readers of periods that had other names up to format 5.
_READERS = {
    "spans": "spans of years",
    "iso": "times",
    "packed days": "dates",
    "month first": "dates, month first",
    "day first": "dates, day first",
    **dict.fromkeys(("packed months", "short months", "long months"), "months"),
    **dict.fromkeys(("packed weeks", "weeks"), "ISO weeks"),
    "month names": "names of months",
    "numbered": "numbered labels",
}


def migrated(record: dict[str, Any], version: int) -> dict[str, Any]:
    """A file's record, in the current format."""
    if version == 1:
        record["prior"]["fingerprint"] = []
    if version <= 4:  # Formats 2 to 4 only added entries.
        record = _to_format_5(record)
    if version <= 5:
        record = _to_format_6(record)
    if version <= 6 and record["structure"]:
        record["structure"] |= {"heavy_tails": False, "screened": {}}
    if version <= 7:
        record["standard_mix"] = None
    return record


def _to_format_6(record: dict[str, Any]) -> dict[str, Any]:
    if calendar := record["structure"] and record["structure"]["calendar"]:
        calendar["columns"] = [calendar.pop("name")]
        calendar["reader"] = _READERS.get(calendar["reader"], calendar["reader"])
    return record | {"names": None}


def _to_format_5(record: dict[str, Any]) -> dict[str, Any]:
    counts = record.pop("counts")
    recipe = counts["recipe"]
    state = recipe.get("state")
    structure = record.get("structure")
    return record | {
        "spec": _spec(recipe),
        "coding": {
            "levels": recipe["levels"],
            "state": state and {"redundant": [], **state},
            "offset_states": {
                expression: {"redundant": [], **own}
                for expression, own in recipe.get("offset_states", {}).items()
            },
        },
        "covariates": counts["covariates"],
        "reference": recipe.get("reference"),
        "pooled_elsewhere": False,
        # The pieces of a map had no levels of their own.
        "structure": structure
        and structure | {"kinds": ["space", "group", "trend", "level", "slope"]},
        "warnings": [],
        "cautions": None,
        "compact": record.get("compact"),
    }


def _spec(recipe: dict[str, Any]) -> dict[str, Any]:
    reference = recipe.get("reference")
    expected = recipe["expected"] and not reference
    exposures = [reference["population"]] if reference else recipe["exposures"]
    return {
        "formula": {
            "count": recipe["count"],
            "columns": recipe["columns"],
            "categorical": recipe["categorical"],
            "expression": recipe["terms"],
            "exposures": [] if expected else exposures,
            "offsets": recipe["offsets"],
            "offset_expressions": recipe["offset_terms"],
            "groups": recipe.get("groups", []),
        },
        "expected": exposures[0] if expected else None,
        "id": recipe["id"],
        "time": recipe.get("time"),
        "strata": list(reference["labels"]) if reference else [],
        "suppressed_mark": recipe.get("suppressed_marks", []),
        **{name: recipe[name] for name in _CELL_OPTIONS if name in recipe},
    }


def format_1_checksum(groups: dict[str, Any]) -> str:
    """Format 1 had one digest, of these two groups."""
    digest = hashlib.sha256()
    for group in (GROUP, "posterior"):
        for name in sorted(groups[group].data_vars):
            digest.update(np.ascontiguousarray(groups[group][name].values).data)
    return digest.hexdigest()


def check_format_1(result: Result, path: Path, built_in: bool) -> None:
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
        raise another_density(path, result.prior.name)
    result.draws.groups["log_likelihood"] = fresh
    other = "" if built_in else ", or is of another prior than the one that you passed"
    warn(
        f"The log likelihood in {path} is damaged, or is not the integrated one{other}. "
        "It has been computed again from the draws."
    )
