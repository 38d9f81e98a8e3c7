"""How kernels are compiled and cached, and telling the user when a pause is Numba at work."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit

# These are only called from other kernels. They need no Python wrapper, and as they allocate
# nothing, no reference counts: those cost more than the arithmetic of a short loop.
_INNER: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
helper = njit(fastmath=False, **_INNER)
#: Reordering lets sums use vector instructions. Infinities and NaN keep their meaning.
vectorised = njit(fastmath={"reassoc", "contract", "nsz"}, forceinline=True, **_INNER)

_announced = False


def _indexes(compiled: Any) -> list[Path]:
    """The files in which Numba lists a kernel's cached versions."""
    stem = Path(compiled.py_func.__code__.co_filename).stem
    version = f"py{sys.version_info[0]}{sys.version_info[1]}"
    return list(
        Path(compiled.stats.cache_path).glob(f"{stem}.{compiled.__name__}-*.{version}*.nbi")
    )


def kernel(function: Any) -> Any:
    """Compile an entry point that releases the GIL, and cache it on disk.

    Numba would keep a cached kernel whose callee in another file has changed, so drop that.
    """
    compiled = njit(error_model="numpy", cache=True, nogil=True, no_cfunc_wrapper=True)(function)
    folder = Path(__file__).parent
    callees = (folder / "special_kernels.py", folder / "grid_kernels.py")
    changed = max(path.stat().st_mtime for path in callees)
    with suppress(OSError):
        for index in _indexes(compiled):
            if index.stat().st_mtime < changed:
                index.unlink()
    return compiled


def announce(compiled: Any) -> None:
    """Say once, on standard error, that a kernel is in neither memory nor Numba's disk cache."""
    global _announced
    if _announced or getattr(compiled, "signatures", True):
        return
    changed = Path(compiled.py_func.__code__.co_filename).stat().st_mtime
    if not any(index.stat().st_mtime >= changed for index in _indexes(compiled)):
        _announced = True
        print("Compiling the sampler. Later runs skip this.", file=sys.stderr, flush=True)
