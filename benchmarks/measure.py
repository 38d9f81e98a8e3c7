"""What the benchmarks share: the data sets, the options, and how a sampler's speed is measured."""

from __future__ import annotations

import argparse
import atexit
import platform
import shutil
import tempfile
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from arviz_stats.base import array_stats
from simulated import TOKYO_COVARIATES, write_stand_ins

import countshrink as cs
from countshrink.common.threads import available_cores

#: Each data set's formula, and how to read it.
SETS = {
    "authors_example": ("y ~ 1", {"exposure": "eta"}),
    "scotland_lip": ("cases ~ aff", {"expected": "expected"}),
    "tokyo": (f"crimes ~ {' + '.join(TOKYO_COVARIATES)}", {"exposure": "area"}),
    "nc_sids": ("deaths74 ~ 1", {"exposure": "births74"}),
    "georgia_mortality": ("deaths ~ 1", {"exposure": "at_risk"}),
}
PARAMETERS = ("alpha", "beta", "gamma", "w", "coef", "lam")


def _folder(name: str) -> Path:
    if name != "simulated":
        return Path(name)
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    write_stand_ins(folder)
    print("The data are simulated stand-ins, North Carolina's aside. Pass --data for real ones.")
    return folder


def parser(description: str | None, data: bool = True) -> argparse.ArgumentParser:
    """The options that benchmarks take. One that simulates all of its own needs no ``data``."""
    options = argparse.ArgumentParser(description=description)
    if data:
        about = "a folder with the public data sets; by default, simulated stand-ins"
        options.add_argument("--data", type=_folder, default="simulated", help=about)
    options.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    return options


def start() -> None:
    """Print the machine and the versions. Benchmarks report convergence themselves."""
    warnings.simplefilter("ignore")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba"))
    print(f"{available_cores()} cores, Python {platform.python_version()}, {libraries}", flush=True)


def model(folder: Path, name: str, prior: str, hyperpriors: str = "default") -> cs.Model:
    """A model of one of ``SETS``."""
    formula, reading = SETS[name]
    return cs.Model(
        formula, folder / f"{name}.csv", prior=prior, hyperpriors=hyperpriors, **reading
    )


def judge(label: str, value: float, target: float, at_most: bool = False) -> bool:
    """Print a figure beside its target, and return whether it is met."""
    met = value <= target if at_most else value >= target
    side = "at most" if at_most else "at least"
    print(f"  {label}: {value:.3g} ({side} {target:g}: {'met' if met else 'MISSED'})", flush=True)
    return met


@dataclass(frozen=True)
class Speed:
    """One run. ``seconds`` counts adaptation and drawing the rates, and not compilation."""

    ess: float
    slowest: str
    draws: int
    seconds: float

    @classmethod
    def of(cls, posterior: Any) -> Speed:
        """The least bulk ESS among the hyperparameters, coefficients and rates."""
        found = []
        for name in (name for name in PARAMETERS if name in posterior):
            draws = posterior[name].values
            columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
            found.append((float(array_stats.ess(columns, method="bulk").min()), name))
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        return cls(*min(found), count, posterior.attrs["sampling_time"])

    @property
    def per_second(self) -> float:
        return self.ess / self.seconds

    def __str__(self) -> str:
        return (
            f"{self.per_second:8.1f} ESS/s  (least ESS {self.ess:.0f} of {self.draws} draws, "
            f"for {self.slowest}, in {self.seconds:.2f} s)"
        )
