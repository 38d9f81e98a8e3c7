"""What the search for modes tells Gibbs and NUTS: where to start, and whether they stayed."""

from __future__ import annotations

from itertools import cycle, islice

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.common.threads import workers
from countshrink.custom_samplers.collapsed.modes import Mode
from countshrink.custom_samplers.collapsed.search import DEPTH, Peak, search
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.custom_samplers.quadrature.batches import Theta, within_range
from countshrink.custom_samplers.quadrature.marginal import draw_units
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

#: A peak with this share of the posterior gets a chain, and one with the second must be visited.
_WORTH_A_CHAIN, _MUST_BE_VISITED = 0.02, 0.1
#: How many of each chain's draws are measured against the peaks.
_PROBES = 32


def _log_density(peak: Peak, z: Array) -> Array:
    """The peak's normal approximations, added up, at each row."""
    distances = [(np.linalg.solve(m.root, (z - m.mean).T) ** 2).sum(0) for m in peak]
    return special.logsumexp(
        [m.log_posterior - d / 2 for m, d in zip(peak, distances, strict=True)], 0
    )


class Peaks:
    """The posterior's peaks, heaviest first, and their approximate ``shares`` of it.

    A model with effects is not searched, and has none.
    """

    def __init__(self, hierarchy: Hierarchy, data: Observations, cores: int | None) -> None:
        self.hierarchy, self.data, self.cores = hierarchy, data, cores
        with workers(cores) as run:
            self.target = Target(hierarchy, data, run)
            searched = self.target.size and not data.effects
            peaks = search(self.target, data).peaks if searched else []
        masses = np.array([special.logsumexp([m.log_mass for m in peak]) for peak in peaks])
        order = np.argsort(-masses)
        self.peaks = [peaks[k] for k in order]
        self.shares = special.softmax(masses[order]) if peaks else masses

    def _tops(self) -> list[Mode]:
        """The highest point of each peak that is worth a chain."""
        worthy = self.peaks[: max((self.shares >= _WORTH_A_CHAIN).sum(), 1)]
        return [max(peak, key=lambda mode: mode.log_posterior) for peak in worthy]

    def starts(self, chains: int, seed: np.random.SeedSequence) -> list[Theta] | None:
        """A value of every variable for each chain, taking the peaks in turn.

        Only a mixture needs them. Other priors keep PyMC's starts, which are further apart.
        """
        if not self.peaks or not self.target.mixture:
            return None
        rng = np.random.default_rng(seed)
        tops = islice(cycle(self._tops()), chains)
        z = np.array([top.mean + top.root @ rng.uniform(-1, 1, len(top.mean)) for top in tops])
        theta = within_range(self.hierarchy, self.target.theta(z)[0])
        log_u, lam = draw_units(self.hierarchy, self.data, theta, seed, self.cores)
        values = theta | {"log_u": log_u, "lam": np.maximum(lam, 1e-300)}
        return [{name: rows[k] for name, rows in values.items()} for k in range(chains)]

    def _coordinates(self, hyper: Theta) -> Array:
        theta = {name: np.concatenate(values) for name, values in hyper.items()}
        return self.target.coordinates(within_range(self.hierarchy, theta))

    def log_posterior(self, hyper: Theta) -> Array:
        """The collapsed sampler's log density at draws shaped (chain, draw, ...)."""
        with workers(self.cores) as self.target.run:
            return self.target(self._coordinates(hyper)).reshape(hyper["coef"].shape[:2])

    def problems(self, hyper: Theta) -> list[str]:
        """What is wrong with chains whose draws, shaped (chain, draw, ...), are ``hyper``."""
        if not self.peaks:
            return []
        chains, draws = hyper["coef"].shape[:2]
        rows = np.unique(np.linspace(0, draws - 1, _PROBES).astype(int))
        probes = {name: values[:, rows] for name, values in hyper.items()}
        z = self._coordinates(probes)
        log_posteriors = self.log_posterior(probes)
        # A draw lies below the top of its own peak by half the dimension, on average.
        shortfall = min(top.log_posterior for top in self._tops()) - np.median(
            log_posteriors, axis=1
        )
        if (low := shortfall > DEPTH + self.target.size).any():
            return [
                f"{low.sum()} of the {chains} chains stayed {shortfall[low].min():,.0f} or more "
                "below the main modes, in log density"
            ]
        visited = np.argmax([_log_density(peak, z) for peak in self.peaks], axis=0)
        missed = np.delete(self.shares, np.unique(visited)).sum()
        if missed > _MUST_BE_VISITED:
            return [f"no chain reached a mode that holds about {missed:.0%} of the posterior"]
        return []
