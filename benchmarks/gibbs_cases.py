"""Gibbs beside NUTS where the paper has no updates, on North Carolina. Exits with 1 on a miss."""

from __future__ import annotations

import sys
import time
from dataclasses import replace

import numpy as np
from measure import judge, parser, start
from samplers import rate, speeds

import countshrink as cs
from countshrink.custom_samplers.gibbs.hidden import TruncatedSweeps


def adaptation_seconds(model: cs.Model) -> float:
    """Truncated counts have a proposal fitted before PyMC starts its clock."""
    data, begin = model.counts.observations, time.perf_counter()
    if data.truncated:
        TruncatedSweeps(model.hierarchy, data, (), steady=True)
    return time.perf_counter() - begin


def main() -> int:
    seeds, counties = parser(__doc__, data=False).parse_args().seeds, cs.datasets.nc_sids()
    y, births = counties["deaths74"].to_numpy(), counties["births74"].to_numpy()
    cases = {
        "Counts of 1 to 4 suppressed": cs.Model.from_arrays(
            np.where((y >= 1) & (y <= 4), "1-4", y.astype(str)), births
        ),
        "Counts listed from 3": cs.Model.from_arrays(y[y >= 3], births[y >= 3], truncated=3),
        "The GH prior": cs.Model.from_arrays(y, births, prior="gh"),
    }
    start()
    met = []
    for label, model in cases.items():
        print(label)
        ours, rival = (speeds(model, sampler, seeds) for sampler in ("gibbs", "nuts"))
        ours = [replace(run, seconds=run.seconds + adaptation_seconds(model)) for run in ours]
        print(f"  Gibbs in all: {rate(ours):.0f} ESS/s")
        met.append(judge("Gibbs / NUTS", rate(ours) / rate(rival), 2))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
