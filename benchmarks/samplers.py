"""The collapsed sampler and Gibbs beside NUTS, on the same cores. Exits with 1 on a miss."""

from __future__ import annotations

import sys
import time
from statistics import median

import numpy as np
from measure import Speed, judge, model, parser, start

import countshrink as cs
from countshrink.common.threads import available_cores
from countshrink.custom_samplers.gibbs.compiled import CompiledSweeps
from countshrink.models.hierarchy import resolve
from countshrink.models.observations import Observations

SETS = ["authors_example", "tokyo"]


def speeds(subject: cs.Model, sampler: str, seeds: list[int]) -> list[Speed]:
    """One run for each seed."""
    # With more chains than cores, a slow sampler would take longer and gain no speed.
    options = {} if sampler == "collapsed" else {"chains": available_cores()}
    if sampler == "collapsed":
        subject.fit(draws=50, random_seed=0).idata  # noqa: B018  This loads the kernels.
    found = []
    for seed in seeds:
        found.append(Speed.of(subject.fit(sampler, random_seed=seed, **options).idata.posterior))
        print(f"  {subject.prior.name:<5}{sampler:<10} seed {seed} {found[-1]}", flush=True)
    return found


def rate(runs: list[Speed]) -> float:
    """The median ESS a second."""
    return median(run.per_second for run in runs)


def gamma_nanoseconds(data: Observations) -> float:
    """The floor: one gamma variate, at the data's own shapes."""
    shapes, rng = np.resize(data.lower + 2, 4_000_000), np.random.default_rng(1)
    begin = time.perf_counter()
    rng.standard_gamma(shapes)
    return 1e9 * (time.perf_counter() - begin) / len(shapes)


def drawing_nanoseconds(subject: cs.Model, seed: int) -> float:
    """A core's time to draw one unit's ``u`` and ``lam`` once, given the hyperparameters."""
    posterior = subject.fit(random_seed=seed).result.posterior
    begin = time.perf_counter()
    lam = posterior.draw(posterior.data, slice(None), np.random.SeedSequence(seed))["lam"]
    return 1e9 * (time.perf_counter() - begin) * available_cores() / lam.size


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
    begin = time.perf_counter()
    sweep(rng, state, log_exposure, sweeps)
    return 1e6 * (time.perf_counter() - begin) / (sweeps * len(data))


def main() -> int:
    arguments = parser(__doc__)
    arguments.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    arguments.add_argument("--priors", nargs="*", choices=["eh", "ig"], default=["eh", "ig"])
    options = arguments.parse_args()
    start()
    met = []
    for name in options.sets:
        for prior in options.priors:
            print(f"{name}, the paper's hyperpriors")
            subject = model(options.data, name, prior, "paper")
            data = subject.counts.observations
            ours, rival = (speeds(subject, s, options.seeds) for s in ("collapsed", "nuts"))
            met.append(judge("collapsed / NUTS", rate(ours) / rate(rival), 100))
            met.append(judge("ESS a draw", median(run.ess / run.draws for run in ours), 0.3))
            cost = median(r.seconds / r.draws for r in ours) * 1e9 * available_cores() / len(data)
            print(f"  ns a unit a draw a core: {cost:.0f}, floor {gamma_nanoseconds(data):.0f}")
            if prior == "eh":
                gibbs = rate(speeds(subject, "gibbs", options.seeds))
                met.append(judge("Gibbs / NUTS", gibbs / rate(rival), 2))
                paper, extra = (sweep_microseconds(data, moves) for moves in (False, True))
                print(f"  µs a unit a sweep: the paper's {paper:.2f}, with extra moves {extra:.2f}")
        print(f"{name}, the default hyperpriors")
        subjects = [model(options.data, name, prior) for prior in ("eh", "igeh")]
        # They take turns, since a shared machine's speed drifts.
        turns = [[speeds(one, "collapsed", [s])[0] for one in subjects] for s in options.seeds]
        eh, igeh = (rate(list(runs)) for runs in zip(*turns, strict=True))
        met.append(judge("EH / IGEH", eh / igeh, 1.5, at_most=True))
        for subject in subjects:
            floor = median(gamma_nanoseconds(subject.counts.observations) for _ in range(5))
            cost = median(drawing_nanoseconds(subject, seed) for seed in options.seeds)
            label = f"{subject.prior.name}: {cost:.0f} ns to draw a unit / {floor:.0f} for a gamma"
            met.append(judge(label, cost / floor, 4, at_most=True))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
