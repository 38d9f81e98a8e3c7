"""The paper's timing table and inefficiency factors."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from countshrink.models.registry import get_prior
from countshrink.study.methods import METHODS, PriorMethod
from countshrink.study.scenarios import SCENARIOS, Setting

#: What each label runs. "gibbs-paper" is the appendix's sweep and nothing more.
_SAMPLERS: dict[str, tuple[str, dict[str, Any]]] = {
    "default": ("auto", {}),
    "gibbs-paper": ("gibbs", {"tune": 500, "extra_moves": False, "sweeps": 1}),
}
_IN_THE_APPENDIX = ("pg", "ig", "eh")


def _measure(
    method: PriorMethod, label: str, setting: Setting, seed: int, repeat: int
) -> tuple[float, float]:
    from arviz_stats.base import array_stats

    sampler, options = _SAMPLERS[label]
    data = SCENARIOS["I"].sample(setting.m, setting.omega, setting.stream(seed, repeat, ""))
    start = time.perf_counter()
    fit = method.fit(data.y, data.exposure, setting.stream(seed, repeat, label), sampler, **options)
    lam = np.concatenate([chunk["lam"].values for chunk in fit.unit_draws()], axis=-1)
    seconds = time.perf_counter() - start
    ess = array_stats.ess(np.moveaxis(lam, -1, 0), method="mean")
    return seconds, float(np.mean(method.draws / ess))


def time_samplers(
    methods: Mapping[str, Any] = METHODS,
    sizes: Sequence[int] = (200, 400),
    *,
    draws: int = 3000,
    repeats: int = 3,
    gibbs: bool = True,
    seed: int = 0,
) -> pd.DataFrame:
    """Wall-clock ``seconds`` for one chain's draws of every rate, and its ``inefficiency``.

    The inefficiency is draws per effective draw, averaged over the units. The data are from
    scenario I with a tenth of outliers, and a first fit compiles.

    Parameters
    ----------
    methods
        A dict by name. KW, ML and plain functions are left out.
    sizes
        The numbers of units.
    draws
        The chain's length.
    repeats
        How many data sets each figure is a mean of.
    gibbs
        Time the paper's own sweep too.
    seed
        The data's seed.

    Examples
    --------
    >>> times = cs.study.time_samplers({"PG": "pg"}, [20], draws=200, repeats=1, gibbs=False)
    """
    rows = []
    for name, given in methods.items():
        method = given if callable(given) else PriorMethod(given)
        if not isinstance(method, PriorMethod):
            continue
        prior = get_prior(method.prior).name
        if prior in ("kw", "ml"):
            continue
        labels = list(_SAMPLERS) if gibbs and prior in _IN_THE_APPENDIX else ["default"]
        for label in labels:
            _measure(replace(method, draws=50), label, Setting(sizes[0], "I", 0.1), seed, 0)
        for label, m in product(labels, sizes):
            full = replace(method, draws=draws)
            setting = Setting(m, "I", 0.1)
            found = [_measure(full, label, setting, seed, k) for k in range(repeats)]
            rows.append((name, label, m, draws, *np.mean(found, axis=0)))
    columns = ["method", "sampler", "m", "draws", "seconds", "inefficiency"]
    return pd.DataFrame(rows, columns=columns)
