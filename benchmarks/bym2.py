"""The peer for space: BYM2 as the Stan and PyMC case studies write it, on nutpie."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np
import nutpie
import pymc as pm

from countshrink.common.threads import available_cores
from countshrink.models.terms.graph import Graph


class Run(NamedTuple):
    """Draws shaped (chain, draw, ...), and the seconds of tuning and sampling."""

    rates: np.ndarray
    hyper: np.ndarray
    seconds: float


class BYM2:
    """The model for one connected map, compiled once for any counts."""

    def __init__(self, graph: Graph, exposure: np.ndarray) -> None:
        with pm.Model() as model:
            y = pm.Data("y", np.zeros(graph.size))
            level = pm.Normal("level", 0, 5)
            sigma, rho = pm.HalfNormal("sigma", 1), pm.Beta("rho", 0.5, 0.5)
            field = pm.ZeroSumNormal("field", 1000, shape=graph.size)
            pm.Potential(
                "smooth", -0.5 * ((field[graph.links[:, 0]] - field[graph.links[:, 1]]) ** 2).sum()
            )
            noise = pm.Normal("noise", shape=graph.size)
            mix = pm.math.sqrt(1 - rho) * noise + pm.math.sqrt(rho / graph.scales[0]) * field
            log_rate = pm.Deterministic("log_rate", level + sigma * mix)
            pm.Potential("counts", (y * log_rate - exposure * pm.math.exp(log_rate)).sum())
        self.compiled = nutpie.compile_pymc_model(model)
        self.compiled.initial_point_func(0)  # This compiles on its first call.

    def fit(self, y: np.ndarray, seed: int) -> Run:
        """Four chains of 1,000 draws, as ours has."""
        begin, compiled = time.perf_counter(), self.compiled.with_data(y=y.astype(float))
        cores = available_cores()
        draws = nutpie.sample(
            compiled, chains=4, cores=cores, seed=seed, progress_bar=False, save_warmup=False
        ).posterior
        seconds = time.perf_counter() - begin
        hyper = np.stack([draws[name].values for name in ("level", "sigma", "rho")], axis=2)
        return Run(np.exp(draws["log_rate"].values), hyper, seconds)
