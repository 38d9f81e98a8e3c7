"""Each prior under a plain ``pm.sample`` and under Gibbs, beside the collapsed sampler.

Every run has four chains and otherwise its defaults. Exits with 1 unless all converge and agree.
"""

from __future__ import annotations

import logging
import sys
import time

import numpy as np
import pymc as pm
from arviz_stats.base import array_stats
from measure import PARAMETERS, model, parser, start

import countshrink as cs

SETS = ["nc_sids", "scotland_lip", "authors_example"]
PRIORS = ["igeh", "pg", "ig", "eh", "gh", "ig-mean", "tpb", "geh"]
#: A plain ``pm.sample`` of either form, the full form with ``cs.Gibbs``, and ``fit("gibbs")``.
WAYS = ["full", "integrated", "step", "gibbs"]
MOST_DIVERGENCES = 4


def columns(fit: cs.Fit) -> np.ndarray:
    """The coefficients and the logs of the other parameters, shaped (parameter, chain, draw)."""
    posterior = fit.idata.posterior
    draws = {name: posterior[name].values for name in PARAMETERS if name in posterior}
    logs = [np.atleast_3d(v if name == "coef" else np.log(v)) for name, v in draws.items()]
    return np.concatenate(logs, axis=2).transpose(2, 0, 1)


def run(subject: cs.Model, way: str, seed: int) -> bool:
    """Print one run's figures, and return whether it converged and agreed."""
    begin = time.perf_counter()
    if way == "gibbs":
        fit = subject.fit("gibbs", random_seed=seed)
        sampling = fit.idata.posterior.attrs["sampling_time"]
    else:
        with subject.pymc(form="full" if way == "step" else way):
            step = cs.Gibbs() if way == "step" else None
            idata = pm.sample(chains=4, step=step, random_seed=seed, progressbar=False)
        fit, sampling = subject.from_idata(idata), idata.posterior.attrs["sampling_time"]
    seconds = time.perf_counter() - begin
    ours, theirs = columns(fit), columns(subject.fit(random_seed=seed))
    errors = [v.var((1, 2)) / array_stats.ess(v, method="mean") for v in (ours, theirs)]
    z = np.abs(ours.mean((1, 2)) - theirs.mean((1, 2))) / np.sqrt(sum(errors))
    ess, r_hat = array_stats.ess(ours, method="bulk").min(), array_stats.rhat(ours).max()
    divergences = int(np.sum(fit.idata.sample_stats.get("diverging", 0)))
    # Among 200 independent parameters, the largest z passes 4.5 once in 700 runs.
    met = r_hat <= 1.01 and ess >= 400 and z.max() < 4.5 and divergences <= MOST_DIVERGENCES
    print(
        f"  {way:<11}{subject.prior.name:<8} seed {seed}: R-hat {r_hat:.3f}, ESS {ess:5.0f}, "
        f"largest z {z.max():.1f}, {divergences:3} divergences, sampling {sampling:5.1f} s, "
        f"in all {seconds:3.0f} s{'' if met else '  MISSED'}",
        flush=True,
    )
    return bool(met)


def main() -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    arguments.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    arguments.add_argument("--priors", nargs="+", choices=PRIORS, default=PRIORS)
    arguments.set_defaults(seeds=[1])
    options = arguments.parse_args()
    start()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    met = []
    for name in options.sets:
        print(name)
        for way in options.ways:
            for prior in options.priors:
                met += [run(model(options.data, name, prior), way, seed) for seed in options.seeds]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
