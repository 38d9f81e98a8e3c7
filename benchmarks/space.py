"""Space beside BYM2: speed, lone hotspots and smooth surfaces. Exits with 1 on a missed target."""

from __future__ import annotations

import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from bym2 import BYM2
from measure import judge, parser, start
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

import countshrink as cs
from countshrink.models.terms.graph import Graph

PARTS = ["speed", "hotspots", "surfaces", "pieces"]
#: Each map's counts, neighbours, id, count and exposure.
MAPS = {
    "New York": ("nyc_injuries.geojson", "nyc_neighbours.csv", "tract", "injuries", "children"),
    "Spain": ("spain_colorectal.csv", "spain_neighbours.csv", "town", "deaths", "expected"),
}
#: How many times BYM2's speed we must reach, and how many surfaces each map gets of each kind.
TARGETS = {("New York", 500): 8, ("Spain", 500): 8, ("New York", None): 15, ("Spain", None): 30}
SURFACES = {"North Carolina": 20, "New York": 2}


class Map:
    """A map's largest piece, since BYM2 in this form takes only one.

    With a ``size``, it is that many of the piece's units, which are the nearest to its first.
    """

    def __init__(self, folder: Path, name: str, size: int | None = None) -> None:
        if name in MAPS:
            counts, pairs, id, count, exposure = MAPS[name]
            data, spatial = folder / counts, folder / pairs
        else:
            data, spatial = cs.datasets.nc_sids(geometry=True), True
            id, count, exposure = "county", "deaths74", "births74"
        whole = cs.Model(f"{count} ~ 1", data, exposure=exposure, id=id, spatial=spatial).counts
        graph = whole.structure.graph
        first = np.argmax(graph.pieces == graph.piece_sizes.argmax())
        nearest = breadth_first_order(abs(graph.precision), first, return_predecessors=False)
        kept = np.isin(np.arange(graph.size), nearest[:size])
        links = (np.cumsum(kept) - 1)[graph.links[kept[graph.links].all(1)]]
        self.graph, self.y = Graph(int(kept.sum()), links), whole.lower[kept]
        self.expected = whole.exposure[kept] * self.y.sum() / whole.exposure[kept].sum()
        self.peer = BYM2(self.graph, self.expected)

    def fit(self, y: np.ndarray, seed: int) -> cs.Fit:
        """Ours, at its defaults."""
        data = {"id": range(len(y)), "y": y, "e": self.expected}
        pairs = pd.DataFrame(self.graph.links)
        return cs.Model("y ~ 1", data, expected="e", id="id", spatial=pairs).fit(random_seed=seed)


load = cache(Map)


@cache
def both_fits(place: Map, seed: int) -> tuple:
    """Ours and BYM2's, of the map's own counts."""
    return place.fit(place.y, seed), place.peer.fit(place.y, seed)


def least_ess(*draws: np.ndarray) -> float:
    """The least bulk ESS in arrays shaped (chain, draw, ...)."""
    return min(array_stats.ess(np.moveaxis(np.atleast_3d(v), 2, 0)).min() for v in draws if v.size)


def speed(folder: Path, seeds: list[int]) -> list[bool]:
    cs.Model("y ~ (1 | g)", {"y": range(9), "g": [1, 2, 3] * 3}).fit(
        draws=9
    ).table()  # Loads kernels.
    met = []
    for (name, size), target in TARGETS.items():
        place, ratios = load(folder, name, size), []

        for seed in seeds:
            fit, peer = both_fits(place, seed)
            rates = np.concatenate([chunk["rate"].values for chunk in fit.unit_draws()], axis=2)
            ess, seconds = least_ess(rates, *fit.hyper.values()), fit.idata.posterior.sampling_time
            peer_ess = least_ess(peer.rates, peer.hyper)
            ratios.append(ess / seconds / (peer_ess / peer.seconds))
            print(
                f"{name}, {len(place.y):,} units, seed {seed}: ESS {ess:.0f} in {seconds:.1f} s, "
                f"or {ess / seconds:.1f} a second. BYM2: {peer_ess:.0f} in {peer.seconds:.1f} s, "
                f"or {peer_ess / peer.seconds:.2f}"
            )
        met.append(judge("field / BYM2", float(np.median(ratios)), target))
    return met


def hotspots(folder: Path, seed: int) -> list[bool]:
    """Of the towns that expect 7.5 to 8.5 deaths, raise those a quarter, half and three along."""
    place = load(folder, "Spain")
    near_eight, links = np.flatnonzero(abs(place.expected - 8) < 0.5), place.graph.links
    towns, y = near_eight[len(near_eight) * np.arange(1, 4) // 4], place.y.copy()
    y[towns] = np.round(4 * place.expected[towns])
    (before, peer_before), fit = both_fits(place, seed), place.fit(y, seed)
    ours = [one.table()["rate"].to_numpy() for one in (before, fit)]
    peers = [run.rates.mean((0, 1)) for run in (peer_before, place.peer.fit(y, seed))]
    outliers, met = set(fit.outliers()["id"]), []
    for town in towns:
        around = np.setdiff1d(links[(links == town).any(1)], town)
        moved = [np.abs(new[around] / old[around] - 1).max() for old, new in (ours, peers)]
        raw = y[town] / place.expected[town]
        print(
            f"{y[town]:.0f} deaths, a raw ratio of {raw:.2f}: ours {ours[1][town]:.2f}, "
            f"BYM2 {peers[1][town]:.2f}. Outlier: {town in outliers}. Its neighbours move at most "
            f"{moved[0]:.1%}, and under BYM2 {moved[1]:.1%}"
        )
        met += [ours[1][town] >= 0.75 * raw, town in outliers, moved[0] < 0.05]
    return met


def surface(graph: Graph, kind: str, rng: np.random.Generator) -> np.ndarray:
    """Log risks with a deviation of 0.3: a draw of the intrinsic normal, or that smoothed again."""
    values = graph.draw(rng, 1)[0]
    if kind == "smoother":
        values = spsolve(
            sparse.eye_array(graph.size) + graph.precision / graph.scales[0] / 4, values
        )
    return 0.3 * values / values.std()


def surfaces(folder: Path) -> list[bool]:
    met = []
    for name, count in SURFACES.items():
        place = load(folder, name)
        for kind in ("intrinsic", "smoother"):
            found = []
            for seed in range(count):
                rng = np.random.default_rng(seed)
                truth = np.exp(surface(place.graph, kind, rng))
                y = rng.poisson(place.expected * truth)
                table, rates = place.fit(y, seed).table(), place.peer.fit(y, seed).rates
                ends = np.quantile(rates, [0.025, 0.975], axis=(0, 1))
                estimates = table[["rate", "rate_lower", "rate_upper"]].to_numpy().T
                found.append(
                    [
                        [
                            np.mean(np.log(mean / truth) ** 2),
                            np.mean((low < truth) & (truth < high)),
                        ]
                        for mean, low, high in (estimates, (rates.mean((0, 1)), *ends))
                    ]
                )
            (error, covered), (peer_error, peer_covered) = np.mean(found, axis=0)
            print(
                f"{name}, {count} {kind} surfaces: root mean square error {error**0.5:.4f}, BYM2 "
                f"{peer_error**0.5:.4f}. Coverage {covered:.1%}, BYM2 {peer_covered:.1%}"
            )
            met.append(judge("error / BYM2's", (error / peer_error) ** 0.5, 1.05, at_most=True))
            met.append(judge("coverage's distance from 95%", abs(100 * covered - 95), 2, True))
    return met


def in_pieces(count: int, seed: int) -> cs.Model:
    """A map of so many grids of 3 by 4, each with a level and a slope of its own."""
    rng, cells = np.random.default_rng(seed), np.arange(12 * count).reshape(count, 3, 4)
    across = np.stack([cells[:, :, :-1], cells[:, :, 1:]], axis=-1).reshape(-1, 2)
    down = np.stack([cells[:, :-1], cells[:, 1:]], axis=-1).reshape(-1, 2)
    levels, slopes = rng.normal(0, [[0.3], [0.15]], (2, count))[:, :, None, None]
    risks = np.exp(levels + slopes * (np.arange(4) - 1.5) + rng.normal(0, 0.1, cells.shape))
    data = {"id": cells.ravel(), "y": rng.poisson(20 * risks.ravel()), "e": [20.0] * cells.size}
    pairs = pd.DataFrame(np.vstack([across, down]))
    return cs.Model("y ~ 1", data, expected="e", id="id", spatial=pairs)


def pieces(seeds: list[int]) -> list[bool]:
    """Ten times the pieces should take at most ten times as long."""
    in_pieces(3, 0).fit(draws=9)  # Loads kernels.
    seconds = {}
    for count in (30, 300):
        fits = [in_pieces(count, seed).fit(random_seed=seed) for seed in seeds]
        seconds[count] = np.median([fit.result.draws.seconds for fit in fits])
        good = sum(fit.converged for fit in fits)
        print(f"{count} pieces: {seconds[count]:.1f} s, and {good} of {len(fits)} converged")
    return [judge("300 / 30 pieces", seconds[300] / seconds[30], 10, at_most=True)]


def main() -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options, met = arguments.parse_args(), []
    start()
    if "speed" in options.parts:
        met += speed(options.data, options.seeds)
    if "hotspots" in options.parts:
        met += hotspots(options.data, options.seeds[0])
    if "surfaces" in options.parts:
        met += surfaces(options.data)
    if "pieces" in options.parts:
        met += pieces(options.seeds)
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
