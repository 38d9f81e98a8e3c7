"""How the benchmarks measure a sampler: the least bulk ESS a second, over all parameters."""

from __future__ import annotations

import argparse
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

import arviz as az
import numpy as np
import pandas as pd

from countshrink.models.hierarchy import resolve
from countshrink.models.observations import Observations
from countshrink.models.registry import get_prior

#: Each data set's count, exposure and covariates.
COLUMNS = {
    "authors_example": ("y", "eta", []),
    "tokyo": ("crimes", "area", ["popden", "dpopden", "forpden", "single_hh", "stau_len"]),
}
PARAMETERS = ("alpha", "beta", "gamma", "w", "coef", "lam")


@dataclass(frozen=True)
class Speed:
    """One run. ``seconds`` counts adaptation and drawing the rates, and not compilation."""

    ess: float
    slowest: str
    draws: int
    seconds: float

    @property
    def per_second(self) -> float:
        return self.ess / self.seconds

    def __str__(self) -> str:
        return (
            f"{self.per_second:8.1f} ESS/s  (least ESS {self.ess:.0f} of {self.draws} draws, "
            f"for {self.slowest}, in {self.seconds:.1f} s)"
        )


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    shared = Path(__file__).resolve().parents[2] / "shared" / "data"
    options.add_argument("--data", type=Path, default=shared, help="the folder of CSV files")
    options.add_argument("--sets", nargs="+", choices=COLUMNS, default=list(COLUMNS))
    options.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options.add_argument("--cores", type=int, default=1, help="the same for every sampler")
    return options


def setting() -> str:
    """The machine and the library versions."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba"))
    return f"{platform.machine()}, Python {platform.python_version()}, {libraries}"


def load(folder: Path, name: str) -> Observations:
    """One of the data sets in ``COLUMNS``."""
    count, exposure, covariates = COLUMNS[name]
    frame = pd.read_csv(folder / f"{name}.csv")
    y = frame[count].to_numpy(float)
    return Observations(y, y, frame[exposure].to_numpy(float), frame[covariates].to_numpy(float))


def least_ess(posterior: Any) -> tuple[float, str]:
    """The least bulk ESS among the hyperparameters, coefficients and rates, and whose it is."""
    found = []
    for name in (name for name in PARAMETERS if name in posterior):
        draws = np.asarray(posterior[name])
        columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
        found += [(float(az.ess(x, method="bulk")), name) for x in columns if np.ptp(x) > 0]
    return min(found)


def measure(sample: Callable[..., Any], prior: str, data: Observations, **options: Any) -> Speed:
    """Run a sampler's ``sample`` function under the paper's hyperpriors."""
    hierarchy = resolve(get_prior(prior), "paper", data)
    covariates = [f"x{j}" for j in range(data.X.shape[1])]
    draws = sample(
        hierarchy, data, units=range(len(data)), covariates=covariates, **options
    ).posterior
    count = draws.sizes["chain"] * draws.sizes["draw"]
    return Speed(*least_ess(draws), count, draws.attrs["sampling_time"])


def median_speed(
    label: str,
    sample: Callable[..., Any],
    prior: str,
    data: Observations,
    seeds: Sequence[int],
    **options: Any,
) -> float:
    """Print one run for each seed, and return the median ESS a second."""
    speeds = []
    for seed in seeds:
        speeds.append(measure(sample, prior, data, random_seed=seed, **options))
        print(f"  {label:<10} seed {seed} {speeds[-1]}", flush=True)
    return median(speed.per_second for speed in speeds)
