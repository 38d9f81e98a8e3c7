"""How often data with no structure give a cluster. Exits with 1 above 5%.

The map and the populations are North Carolina's. Fits have two chains of 500 draws.
"""

from __future__ import annotations

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
from measure import judge, parser, start

import countshrink as cs

RUN = {"chains": 2, "draws": 500, "tune": 150, "cores": 1}
#: The standard deviations of the independent noise in the true log rates.
NOISES = (0.0, 0.2)

counties = cache(partial(cs.datasets.nc_sids, geometry=True))


def gives_a_cluster(noise: float, seed: int) -> bool:
    """Simulate and fit one data set."""
    warnings.simplefilter("ignore")
    rng, data = np.random.default_rng(seed), counties()
    mean = 0.004 * data["births74"] * rng.lognormal(0, noise, len(data))
    data = data.assign(y=rng.poisson(mean))
    model = cs.Model("y ~ 1", data, exposure="births74", id="county", spatial=True)
    fit = model.fit(random_seed=seed, **RUN)
    return not fit.clusters().empty


def main() -> int:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--data-sets", type=int, default=100)
    count, met = arguments.parse_args().data_sets, []
    start()
    with ProcessPoolExecutor() as pool:
        for noise in NOISES:
            found = sum(pool.map(partial(gives_a_cluster, noise), range(count)))
            print(f"Any cluster, with noise of {noise}: {found} of {count}")
            met.append(judge("percent", 100 * found / count, 5, at_most=True))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
