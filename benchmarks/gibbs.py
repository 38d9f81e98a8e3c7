"""Gibbs beside NUTS, both at default settings. Exits with 1 unless Gibbs is twice as fast."""

from __future__ import annotations

import sys
import time

import numpy as np
from measure import load, median_speed, parser, setting

import countshrink as cs
from countshrink.custom_samplers import nuts, run_gibbs
from countshrink.custom_samplers.gibbs_compiled import CompiledSweeps
from countshrink.models.hierarchy import resolve
from countshrink.models.observations import Observations

TARGET = 2.0


def sweep_microseconds(data: Observations, extra_moves: bool) -> float:
    """The cost of one EH sweep for one unit, after burn-in."""
    free = {"alpha", "beta", "gamma"} | ({"coef"} if data.X.size else set())
    sweep = CompiledSweeps(resolve(cs.EH(), "paper", data), data.lower, data.X, free, extra_moves)
    state = {"alpha": 1.0, "beta": 1.0, "gamma": 1.0, "coef": np.zeros(data.X.shape[1])}
    rng, log_exposure, sweeps = (
        np.random.default_rng(1),
        np.log(data.exposure),
        2_000_000 // len(data),
    )
    state, _ = sweep(rng, state | {"log_lam": np.zeros(len(data))}, log_exposure, sweeps)
    start = time.perf_counter()
    sweep(rng, state, log_exposure, sweeps)
    return 1e6 * (time.perf_counter() - start) / (sweeps * len(data))


def main() -> int:
    options = parser(__doc__).parse_args()
    print(f"{setting()}, {options.cores} core(s)")
    ratios = []
    for name in options.sets:
        data = load(options.data, name)
        print(f"EH on {name}")
        gibbs, rival = (
            median_speed(label, module.sample, "eh", data, options.seeds, cores=options.cores)
            for label, module in (("gibbs", run_gibbs), ("nuts", nuts))
        )
        ratios.append(gibbs / rival)
        print(f"  Gibbs / NUTS = {ratios[-1]:.1f} (target {TARGET:g})")
        paper, extra = (sweep_microseconds(data, extra_moves) for extra_moves in (False, True))
        print(f"  A sweep, in µs a unit: the paper's {paper:.2f}, with the extra moves {extra:.2f}")
    return int(min(ratios) < TARGET)


if __name__ == "__main__":
    sys.exit(main())
