"""Share many fits among threads, processes or a Dask cluster, a batch at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from countshrink.common.arguments import whole
from countshrink.common.processes import processes
from countshrink.common.threads import available_cores, workers
from countshrink.custom_samplers.progress import progress_bar
from countshrink.custom_samplers.registry import IN_PYMC
from countshrink.fit import Fit
from countshrink.fitting.sampling import Sampling, advice
from countshrink.model import Model, fit_silently

#: A small fit holds Python's lock for half of its time. This many repay starting processes.
_WORTH_PROCESSES = 100
#: There are about this many batches, and none is longer than the second.
_BATCHES, _LONGEST_BATCH = 100, 20

Job = tuple[Model, Sampling]


def _fit(batch: Sequence[Job], table_options: Mapping[str, Any]) -> list[Fit[Model]]:
    with workers(1):  # One thread of BLAS for each fit.
        fits = [fit_silently(model, sampling) for model, sampling in batch]
        for fit in fits:  # A fit keeps what these work out, which is half of the work.
            advice(fit.result)
            fit.table(**table_options)
    return fits


def _executor(client: Any, at_once: int, fits: int) -> AbstractContextManager[Executor | None]:
    """Where the fits run, or None to run them on this thread."""
    if client is not None:
        return nullcontext(client.get_executor(pure=False))
    if at_once == 1:
        return nullcontext()
    return processes(at_once) if fits >= _WORTH_PROCESSES else ThreadPoolExecutor(at_once)


def fit_all(
    models: Sequence[Model],
    seeds: Sequence[int],
    sampling: Sampling,
    client: Any,
    table_options: Mapping[str, Any],
) -> list[Fit[Model]]:
    """Fit each model with its seed, and get its table ready."""
    cores = available_cores() if sampling.cores is None else whole("cores", sampling.cores, 1)
    chosen = {sampling.settings(m.hierarchy, m.counts.observations).sampler for m in models}
    # PyMC's samplers run their own processes, and are not safe to start from several threads.
    at_once = 1 if chosen & set(IN_PYMC) else min(cores, len(models))
    each = replace(sampling, cores=1 if client else cores // at_once, progressbar=False)
    jobs = [(m, replace(each, random_seed=seed)) for m, seed in zip(models, seeds, strict=True)]
    size = min(len(jobs) // _BATCHES + 1, _LONGEST_BATCH)
    batches = [jobs[start : start + size] for start in range(0, len(jobs), size)]

    fits: list[Fit[Model]] = []
    # The outer limit on BLAS lasts until every fit has ended.
    with (
        workers(1),
        _executor(client, at_once, len(jobs)) as executor,
        progress_bar(sampling.progressbar) as bar,
    ):
        run = executor.map if executor else map
        for batch in run(partial(_fit, table_options=table_options), batches):
            fits += batch
            bar("Fitting groups", len(fits) / len(jobs))
    return fits
