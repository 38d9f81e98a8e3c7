"""Run the replications that a study still lacks, here or on Dask."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from importlib.util import find_spec
from itertools import islice, product
from os import PathLike
from pathlib import Path
from typing import Any

from countshrink.common.arguments import whole
from countshrink.common.threads import available_cores
from countshrink.errors import InputError
from countshrink.models.prior import Prior
from countshrink.models.registry import get_prior
from countshrink.study import journal
from countshrink.study.methods import METHODS, Method, PriorMethod
from countshrink.study.progress import progress
from countshrink.study.replication import Record, Task, replicate
from countshrink.study.results import Results
from countshrink.study.scenarios import SCENARIOS, Scenario, Setting

#: Tasks handed to the scheduler at a time.
_IN_FLIGHT = 256


def _as_method(name: str, method: Any) -> Method:
    if isinstance(method, str | Prior):
        method = PriorMethod(method)
    if isinstance(method, PriorMethod):
        get_prior(method.prior)
    elif not callable(method):
        raise InputError(f"Method {name} must be a prior or a function. Got {method!r}.")
    return method


def _settings(
    scenarios: Mapping[str, Scenario], omegas: Sequence[float], sizes: Sequence[int]
) -> list[Setting]:
    for name, scenario in scenarios.items():
        if not isinstance(scenario, Scenario):
            raise InputError(f"Scenario {name} must be a cs.study.Scenario. Got {scenario!r}.")
    for omega in omegas:
        if not 0 <= omega <= 1:
            raise InputError(f"omega is a share of the units, from 0 to 1. Got {omega!r}.")
    every = product([whole("m", m, 2) for m in sizes], scenarios, map(float, omegas))
    return [Setting(*values) for values in dict.fromkeys(every)]


def _connect(scheduler: Any, workers: int, stack: ExitStack) -> Any:
    """A Dask client, which ``stack`` closes unless it is the caller's own."""
    if not isinstance(scheduler, str | None):
        return scheduler
    if find_spec("distributed") is None:
        raise InputError(
            "Several workers, or a scheduler, need Dask: pip install countshrink[dask]"
        )
    from distributed import Client, LocalCluster

    if scheduler is None:
        scheduler = stack.enter_context(
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                dashboard_address=None,
                silence_logs=logging.ERROR,
            )
        )
    try:
        return stack.enter_context(Client(scheduler, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None


def _finished(tasks: list[Task], scheduler: Any, workers: int) -> Any:
    """Yield each task's records, in the order in which they finish."""
    if not tasks or (scheduler is None and workers == 1):
        yield from map(replicate, tasks)
        return
    with ExitStack() as stack:
        client = _connect(scheduler, workers, stack)
        waiting = iter(tasks)
        from distributed import as_completed

        def submit(count: int) -> list[Any]:
            return [client.submit(replicate, task, pure=False) for task in islice(waiting, count)]

        # The scheduler gives a lost worker's tasks to another, where their seeds are the same.
        running = as_completed(submit(_IN_FLIGHT), loop=client.loop)
        for future in running:
            yield future.result()
            running.update(submit(1))


def run(
    folder: str | PathLike[str],
    *,
    replications: int = 1000,
    scenarios: Mapping[str, Scenario] = SCENARIOS,
    methods: Mapping[str, Method | Prior | str] = METHODS,
    omegas: Sequence[float] = (0.05, 0.1),
    sizes: Sequence[int] = (200, 400),
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
    progressbar: bool = False,
) -> Results:
    """Run every method on every setting, keeping each result in ``folder`` as it arrives.

    Results already there are not computed again, so a second call resumes a study, or extends it
    with more replications, settings or methods. Each result depends only on ``seed`` and on its
    own setting, replication and method's name.

    Parameters
    ----------
    folder
        Where the results are kept.
    replications
        How many data sets each setting gets.
    scenarios, methods
        Dicts of each by name.
    omegas, sizes
        The shares of outliers, and the numbers of units.
    seed
        The study's seed.
    workers
        The processes of a local Dask cluster, by default one a core. With one, or by default where
        Dask is not installed, the study runs in this process.
    scheduler
        A Dask client or a scheduler's address, in place of that cluster.
    progressbar
        Show progress.

    Examples
    --------
    >>> raw = {"raw": "ml"}
    >>> results = cs.study.run("study", replications=2, methods=raw, sizes=[20], workers=1)
    >>> averages = results.summary()
    """
    folder = Path(folder).expanduser()
    seed = whole("seed", seed, 0)
    settings = _settings(scenarios, omegas, sizes)
    chosen = {name: _as_method(name, method) for name, method in methods.items()}
    if not settings or not chosen:
        raise InputError("A study needs at least one scenario, omega, size and method.")
    if workers is not None and scheduler is not None:
        raise InputError("A scheduler brings its own workers. Give one or the other.")
    if workers is None:
        workers = available_cores() if find_spec("distributed") else 1
    workers = whole("workers", workers, 1)
    total = whole("replications", replications, 1)
    journal.claim(folder, seed, scenarios, chosen)
    done = journal.read(folder)
    tasks = []
    # Replications go round the settings, so that an unfinished study is balanced.
    for replication, setting in product(range(total), settings):
        left = {k: v for k, v in chosen.items() if (*setting, replication, k) not in done}
        if left:
            tasks.append(Task(seed, setting, replication, scenarios[setting.scenario], left))
    total *= len(settings)
    finished: Iterator[list[Record]]
    with (
        progress(progressbar, total - len(tasks), total) as advance,
        closing(_finished(tasks, scheduler, workers)) as finished,
    ):
        for records in finished:
            journal.append(folder, records)
            advance()
    return Results(folder)
