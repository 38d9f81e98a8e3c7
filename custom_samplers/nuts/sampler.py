"""``sampler="nuts"``: the baseline, on nutpie where it is installed."""

from __future__ import annotations

import time
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm

from countshrink.common.compat import groups_of
from countshrink.common.messages import listing
from countshrink.custom_samplers.collapsed.peaks import Peaks
from countshrink.custom_samplers.interface import Draws, Request, Stream
from countshrink.custom_samplers.nuts.forms import build
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.custom_samplers.through_pymc import default_cores, quiet_pymc, require_every_draw
from countshrink.errors import InputError

#: nutpie's own default, and PyMC's.
TUNE = {"nutpie": 400, "pymc": 1000}
#: One divergence fails a verdict, and the libraries' 0.8 leaves a few under EH and GH.
TARGET_ACCEPT = 0.9
#: These are integrated out, so they need no start.
_OF_UNITS = ("log_u", "lam")


def _nutpie(
    model: pm.Model, points: list[Theta], progressbar: bool, random_seed: int, **options: Any
) -> tuple[Any, float]:
    import nutpie

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot cache compiled function")
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")  # Numba has its own.
        # nutpie takes one start for all chains. Its jitter would leave a narrow mode.
        begin: dict[str, Any] = {"initial_points": points[0], "jitter_rvs": set()} if points else {}
        compiled = nutpie.compile_pymc_model(model, **begin)
        compiled.initial_point_func(0)  # This compiles on its first call.
    start = time.perf_counter()
    running = nutpie.sample(
        compiled,
        seed=random_seed,
        progress_bar=progressbar,
        save_warmup=False,
        blocking=False,
        **options,
    )
    try:
        return running.wait(), time.perf_counter() - start
    except KeyboardInterrupt:
        running.cancel()
        raise


def _pymc(model: pm.Model, points: list[Theta], **options: Any) -> tuple[Any, float]:
    if points:
        options = {"init": "adapt_diag", **options, "initvals": points}
    with quiet_pymc():
        trace = pm.sample(
            model=model, nuts_sampler="pymc", **{"compute_convergence_checks": False, **options}
        )
    return trace, trace.posterior.attrs["sampling_time"]


def _library(asked: str | None, tune: int | None, initvals: Any) -> str:
    """By default nutpie, where it is installed and one start serves all chains."""
    installed = find_spec("nutpie") is not None
    one_start = initvals is None or isinstance(initvals, dict)
    library = asked or ("nutpie" if installed and one_start else "pymc")
    if library not in TUNE:
        raise InputError(f"nuts_sampler is 'nutpie' or 'pymc', not {library!r}.")
    if library == "nutpie" and not installed:
        raise InputError("nutpie is not installed. Run: pip install 'countshrink[nutpie]'")
    if library == "nutpie" and tune == 0:
        raise InputError(
            "nutpie cannot run without tuning. Raise tune, or give nuts_sampler='pymc'."
        )
    if library == "nutpie" and not one_start:
        raise InputError(
            "nutpie takes one start. Give one dict as initvals, or nuts_sampler='pymc'."
        )
    return library


def _checked_starts(model: pm.Model, initvals: Any, chains: int) -> list[Theta]:
    """A start for each chain, from PyMC's ``initvals``. The units' own variables are left out."""
    given = [initvals] * chains if isinstance(initvals, dict) else list(initvals)
    if len(given) != chains:
        raise InputError(
            f"initvals has {len(given)} starts for {chains} chains. Give one, or one each."
        )
    free = [rv.name for rv in model.free_RVs]
    points = [
        {name: np.asarray(v, float) for name, v in (one or {}).items() if name not in _OF_UNITS}
        for one in given
    ]
    if unknown := sorted({name for point in points for name in point} - set(free)):
        raise InputError(
            f"initvals has {listing(unknown)}. The free variables are {listing(free)}."
        )
    return points


def sample(request: Request) -> Draws:
    """Sample the posterior. Options other than ``nuts_sampler`` go to the library that it names."""
    hierarchy, data, settings = request.hierarchy, request.data, request.settings
    options = dict(request.options)
    chains = settings.chains
    draws = settings.draws
    tune = settings.tune
    if options.get("var_names") is not None:
        raise InputError("NUTS samples variables of its own, and needs all. Leave out var_names.")
    if not options.get("return_inferencedata", True):
        raise InputError("A fit needs ArviZ's container. Leave out return_inferencedata.")
    initvals = options.pop("initvals", None)
    nuts_sampler = _library(options.pop("nuts_sampler", None), tune, initvals)
    begin = time.perf_counter()
    model = build(hierarchy, data, "integrated")
    building = time.perf_counter() - begin  # Most of it is the pilot, which counts as adaptation.
    if not model.free_RVs:
        raise InputError(
            "Everything but the rates is fixed, so NUTS has nothing to do. Use 'gibbs'."
        )
    peaks = Peaks(hierarchy, data, request.cores)
    if initvals is not None:
        points = _checked_starts(model, initvals, chains)
    else:
        starts = peaks.starts(chains, settings.stream(Stream.STARTS)) or []
        points = [{rv.name: np.asarray(one[rv.name]) for rv in model.free_RVs} for one in starts]
    options.setdefault("target_accept", TARGET_ACCEPT)
    trace, seconds = (_nutpie if nuts_sampler == "nutpie" else _pymc)(
        model,
        points,
        draws=draws,
        tune=TUNE[nuts_sampler] if tune is None else tune,
        chains=chains,
        cores=default_cores(request.cores, chains),
        random_seed=int(np.random.default_rng(settings.seed).integers(2**31)),
        progressbar=request.progressbar,
        **options,
    )
    require_every_draw(trace.posterior, chains, draws)
    found = Draws.from_groups(hierarchy, data, groups_of(trace))
    problems = peaks.problems(found.hyper)
    # The units are drawn later, from their exact conditional.
    return Draws(found.hyper, found.stats, problems, building + seconds, nuts_sampler)
