"""Posterior predictive checks that can fail.

Each unit's rate is redrawn from the fitted population. Drawn from its own posterior it would
reproduce the unit's count under any prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.checks.crowding import crowding
from countshrink.common import memory
from countshrink.common.arguments import whole
from countshrink.common.arrays import Array
from countshrink.custom_samplers.interface import Stream
from countshrink.custom_samplers.quadrature.marginal import at_least
from countshrink.custom_samplers.registry import MANY_COEFFICIENTS
from countshrink.data.counts import per_unit
from countshrink.models.observations import Observations
from countshrink.posterior.base import Posterior
from countshrink.result import Result

LEAST_P_VALUE = 0.01
TWO_SIDED = ("share of zeros", "share with no failure")
_LONGEST_ROOTOGRAM = 60
#: A check replicates about this many counts.
_BUDGET = 8_000_000


@dataclass(frozen=True)
class PredictiveCheck:
    """The data beside counts replicated from the fitted population.

    ``statistics`` has each statistic's observed value, its replicates' median, the range in which
    it passes, and a ``p_value``. The test is two-sided for the zeros. The others fail only by being
    too large, so their range starts at 0, and a replicate stops at twice the observed plus 10.
    ``rootogram`` has how many units had each count, and how many were expected. ``pit`` has each
    fitted unit's randomised rank among its replicates, which is uniform if the model is right.
    """

    statistics: pd.DataFrame
    rootogram: pd.DataFrame
    pit: Array

    @property
    def passed(self) -> bool:
        """Whether every p-value is at least 0.01."""
        return bool((self.statistics["p_value"] >= LEAST_P_VALUE).all())

    def __repr__(self) -> str:
        failed = self.statistics.index[self.statistics["p_value"] < LEAST_P_VALUE]
        line = f"The model does not reproduce the {', '.join(failed)}."
        table = self.statistics.to_string(float_format="{:.3g}".format)
        return f"{'The model reproduces the data.' if self.passed else line}\n{table}"


def _within(posterior: Posterior, data: Observations, rows: Any, rng: Any) -> Array:
    """Counts drawn from the population, given only that each lies in its range."""
    lam = posterior.draw(data, rows, np.random.SeedSequence(rng.integers(2**63)))["lam"]
    mean = posterior.rate(data, rows, lam) * data.exposure
    return data.chances.draw_within(rng, mean, data.lower, data.upper)


def draw_replicates(posterior: Posterior, data: Observations, rows: Any, rng: Any) -> Array:
    """Counts shaped (draw, unit) for units like these, with rates drawn from the population."""
    counts = np.full((len(posterior.theta["coef"][rows]), len(data)), -1.0)
    short = np.arange(len(data))
    # A truncated table lists only units that pass, so redraw the rate as well as the count.
    for _ in range(50):
        fresh = posterior.replicate(data[short], rows, rng)
        counts[:, short] = np.where(counts[:, short] < data.truncated, fresh, counts[:, short])
        short = np.flatnonzero((counts < data.truncated).any(0))
        if not len(short):
            return counts
    counts[:, short] = _within(posterior, at_least(data[short]), rows, rng)
    return counts


def draws_to_check(result: Result, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """These draws, or for a model with very many parameters, one of them as many times.

    Such a model fits so closely that a count's rank among replicates from all draws is too
    central. Under any one draw it is uniform, if the model is right (Johnson 2007).
    """
    many = result.data.effects or result.data.X.shape[1] >= MANY_COEFFICIENTS
    return np.full(len(rows), rng.choice(rows)) if many else rows


def _rows(result: Result, draws: int) -> np.ndarray:
    units = len(result.data)
    draws = whole("draws", draws, 1)
    what = f"{draws:,} replicates of {units:,} units"
    memory.require(8 * draws * units, what, "Ask for fewer, with draws=.")
    return np.arange(draws) * result.posterior.size // draws


def replicate(result: Result, draws: int, exposure: Any) -> Array:
    """See :meth:`countshrink.Fit.replicate`."""
    data = result.data
    if exposure is not None:
        data = replace(data, exposure=per_unit(result.counts, "exposure", exposure))
    rng = result.settings.rng(Stream.REPLICATES)
    return draw_replicates(result.posterior, data, _rows(result, draws), rng)


def _unevenness(pit: Array) -> Array:
    """The Anderson-Darling distance of each row from uniform, which weighs the tails."""
    pit, size = np.sort(pit, axis=-1), pit.shape[-1]
    logs = np.log(pit) + np.log1p(-pit[..., ::-1])
    return -size - logs @ (2 * np.arange(size) + 1) / size


def cap_for(observed: Any) -> Any:
    """Where a one-sided statistic's replicates stop. Its test asks only which pass the observed."""
    return 2 * observed + 10


def _compared(seen: Array, made: Array, two_sided: bool) -> list[float]:
    """A row of the statistics."""
    above, below = ((np.sum(side) + 1) / (len(made) + 1) for side in (made >= seen, made <= seen))
    # A value passes if at least this many replicates are as far out.
    beyond = max(math.ceil(LEAST_P_VALUE / (1 + two_sided) * (len(made) + 1) - 1 - 1e-9), 1)
    if two_sided:
        ends = np.sort(made)[[beyond - 1, -beyond]]
        p_value = min(1.0, 2 * above, 2 * below)
    else:  # A robust prior allows far larger counts than occur, so only too large a one is a fault.
        made = np.minimum(made, cap_for(np.mean(seen)))
        ends = np.array([min(0.0, seen.min()), np.sort(made)[-beyond]])
        p_value = above
    return [np.mean(seen), np.median(made), *ends, p_value]


def _for_proportions(observed: Array, replicas: Array, trials: Array) -> dict[str, list[Array]]:
    """Statistics that treat events and failures alike. Far out is on the scale of the log odds."""

    def log_odds(counts: Array) -> Array:
        return np.log((counts + 0.5) / (trials - counts + 0.5))

    usual = np.median(log_odds(replicas), axis=0)
    both = observed, replicas
    return {
        "share of zeros": [(y == 0).mean(1) for y in both],
        "share with no failure": [(y == trials).mean(1) for y in both],
        "largest departure of the log odds": [np.abs(log_odds(y) - usual).max(1) for y in both],
    }


def check(result: Result, draws: int | None = None) -> PredictiveCheck:
    """See :meth:`countshrink.Fit.check`."""
    posterior = result.posterior
    rng = result.settings.rng(Stream.REPLICATES)
    data = posterior.data
    rows = _rows(result, int(np.clip(_BUDGET // len(data), 250, 1000)) if draws is None else draws)
    rows = draws_to_check(result, rows, rng)
    replicas = draw_replicates(posterior, data, rows, rng)
    # Each replicate meets its own draw of the censored counts.
    observed = np.tile(np.round(data.lower), (len(rows), 1))
    if data.censored.any():
        observed[:, data.censored] = _within(posterior, data[data.censored], rows, rng)
    # The data and the replicates are ranked together, so that all are exchangeable.
    together = np.vstack([observed[:1], replicas])
    ranks = (together + rng.random(together.shape)).argsort(0).argsort(0)
    pit = (ranks + rng.uniform(1e-9, 1 - 1e-9, together.shape)) / len(together)
    uneven = _unevenness(pit)
    crowded = crowding(pit)
    typical = np.median(replicas, axis=0) + 1
    pairs = {
        "share of zeros": [(y == 0).mean(1) for y in (observed, replicas)],
        "largest count": [y.max(1) for y in (observed, replicas)],
        "largest count over its usual size": [(y / typical).max(1) for y in (observed, replicas)],
    }
    if data.likelihood.has_trials:
        pairs = _for_proportions(observed, replicas, data.exposure)
    pairs["spread of the PIT"] = [uneven[:1], uneven[1:]]
    pairs["crowding of the PIT"] = [crowded[:1], crowded[1:]]
    statistics = {
        name: _compared(seen, made, name in TWO_SIDED) for name, (seen, made) in pairs.items()
    }
    columns = ["observed", "replicated", "lower", "upper", "p_value"]
    table = pd.DataFrame.from_dict(statistics, orient="index", columns=columns)
    return PredictiveCheck(table, _rootogram(observed, replicas, data.truncated), pit[0])


def _rootogram(observed: Array, replicas: Array, least: int) -> pd.DataFrame:
    """Frequencies of each count. Large counts are pooled in bins ``width`` wide from ``count``."""
    first = max(least, int(np.quantile(observed[0], 0.01)) // 2)
    span = int(np.quantile(observed[0], 0.95)) + 5 - first
    width = -(-span // _LONGEST_ROOTOGRAM)
    edges = first + width * np.arange(span // width + 2)
    seen, made = (
        np.array([np.diff(np.searchsorted(np.sort(row), edges)) for row in y])
        for y in (observed, replicas)
    )
    lower, upper = np.quantile(made, [0.025, 0.975], axis=0)
    columns = {"observed": seen.mean(0), "expected": made.mean(0), "lower": lower, "upper": upper}
    return pd.DataFrame({"count": edges[:-1], "width": width, **columns})
