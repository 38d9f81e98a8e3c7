"""Simulated stand-ins for the public data sets, with their sizes and their columns."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import countshrink as cs

TOKYO_COVARIATES = ["popden", "dpopden", "forpden", "single_hh", "stau_len"]


def _counts(rng: np.random.Generator, expected: np.ndarray, shape: float) -> np.ndarray:
    """Gamma rates with this shape, and one unit in twenty at five times its rate."""
    size = len(expected)
    rates = rng.gamma(shape, 1 / shape, size) * np.where(rng.random(size) < 0.05, 5, 1)
    return rng.poisson(expected * rates)


def write_stand_ins(folder: Path) -> None:
    """A CSV file for each data set. North Carolina's is the real one, which is bundled."""
    rng = np.random.default_rng(0)
    eta = rng.uniform(1, 5, 200)
    expected, aff = rng.lognormal(1.8, 0.9, 56), rng.uniform(0, 0.24, 56)
    at_risk = rng.lognormal(10, 1.1, 159).round()
    area, X = rng.lognormal(-1.7, 0.6, 2855), rng.normal(size=(2855, 5))
    crimes = _counts(rng, 12 * area * np.exp(X @ [0.2, 0.3, 0.1, 0.2, 0.0]), 2)
    drugs, events = rng.lognormal(0, 1, 8), rng.lognormal(0, 1.5, 1328)
    drugs[-1] = 2000
    pairs = {"drug": [*"ABCDEFG", "Other_drugs"], "event": range(len(events))}
    reports = pd.MultiIndex.from_product(pairs.values(), names=pairs).to_frame(index=False)
    tables = {
        "authors_example": {"y": _counts(rng, eta, 2), "eta": eta},
        "scotland_lip": {
            "cases": _counts(rng, expected * np.exp(6 * aff - 0.6), 4),
            "expected": expected,
            "aff": aff,
        },
        "georgia_mortality": {"deaths": _counts(rng, 0.004 * at_risk, 25), "at_risk": at_risk},
        "tokyo": {"town": range(2855), "crimes": crimes, "area": area}
        | dict(zip(TOKYO_COVARIATES, X.T, strict=True)),
        "faers_gadolinium": reports.assign(
            reports=_counts(rng, np.outer(drugs, events).ravel(), 2)
        ),
        "nc_sids": cs.datasets.nc_sids(),
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
