"""Run batches on the machine's cores. Kernels release the GIL, so threads are enough."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

R = TypeVar("R")
Run = Callable[[Callable[[slice], R], int, int], list[R]]


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_blas, _limiting = cache(ThreadpoolController), threading.Lock()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Of fits that overlap, only the first sets the limit. A second would restore the first's."""
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


def _slices(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def in_turn(function: Callable[[slice], R], total: int, size: int) -> list[R]:
    """A ``run`` with no threads, which can be kept and sent to another process."""
    return list(map(function, _slices(total, size)))


@contextmanager
def workers(cores: int | None) -> Iterator[Run]:
    """Yields ``run(function, total, size)``, which calls ``function`` on each slice of that size.

    The slices do not depend on ``cores``, so neither do seeded results.
    """
    cores = cores or available_cores()
    pool = ThreadPoolExecutor(cores)

    def run(function: Callable[[slice], R], total: int, size: int) -> list[R]:
        parts = _slices(total, size)
        return list((map if cores == 1 or len(parts) == 1 else pool.map)(function, parts))

    try:
        with _one_blas_thread():
            yield run
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_all(run: Run, tasks: Sequence[Callable[[], R]]) -> list[R]:
    """Do these tasks on the workers."""
    return run(lambda span: tasks[span.start](), len(tasks), 1)


def batch_size(units: int, most: int = 64) -> int:
    """How many sets of hyperparameters to take at once, so that their arrays stay in cache."""
    return min(max(100_000 // units, 1), most)
