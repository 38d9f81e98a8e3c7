"""Tell the user when a pause is Numba compiling."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

_announced = False


def announce(kernel: Any) -> None:
    """Say once, on standard error, that ``kernel`` is in neither memory nor Numba's disk cache."""
    global _announced
    if _announced or getattr(kernel, "signatures", True):
        return
    source = Path(kernel.py_func.__code__.co_filename)
    indexes = Path(kernel.stats.cache_path).glob(
        f"{source.stem}.{kernel.__name__}-*.py{sys.version_info[0]}{sys.version_info[1]}*.nbi"
    )
    if not any(index.stat().st_mtime >= source.stat().st_mtime for index in indexes):
        _announced = True
        print("Compiling the sampler. Later runs skip this.", file=sys.stderr, flush=True)
