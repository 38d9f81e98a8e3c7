"""Worker processes that end with the one that started them."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

import psutil
from loky import ProcessPoolExecutor


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end if it does, as when a notebook's kernel is restarted."""

    def end_with_it() -> None:
        try:
            psutil.Process(parent).wait()
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_it, daemon=True).start()


@contextmanager
def processes(count: int) -> Iterator[Executor]:
    """This many workers. An error or Ctrl-C stops them at once."""
    pool = ProcessPoolExecutor(count, initializer=_serve, initargs=(os.getpid(),))
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)
