"""Validated counts from a user's arguments, and the small files that tests read."""

from pathlib import Path

import numpy as np
import pandas as pd

import countshrink as cs
from countshrink.data import prepare as preparing
from countshrink.data.formula import parse_formula
from countshrink.data.spec import DataSpec

INPUTS = Path(__file__).parents[1] / "inputs"


def prepare(formula, data, **options):
    return preparing.prepare(DataSpec(parse_formula(formula), **options), data)


def prepare_like(counts, data):
    return preparing.counts_like(counts, preparing.load_like(counts, data))


def from_arrays(*arrays, **options):
    return cs.Model.from_arrays(*arrays, **options).counts


def counties(seed=0, size=120):
    rng = np.random.default_rng(seed)
    people = rng.lognormal(9.5, 1, size).round()
    y = rng.poisson(0.001 * people * rng.lognormal(0, 0.2, size))
    return pd.DataFrame({"area": [f"c{k}" for k in range(size)], "y": y, "n": people})


def marked(frame, low, high, mark="Suppressed"):
    return frame.assign(y=frame["y"].astype(str).mask(frame["y"].between(low, high), mark))
