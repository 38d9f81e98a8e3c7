"""How kernels are compiled and cached, and telling the user when a pause is Numba at work."""

from __future__ import annotations

import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import config, njit, typeof, types
from numba.core import event

from countshrink.common.caches import spare_folder
from countshrink.common.threads import available_cores
from countshrink.custom_samplers.numerics.deferring import Deferred

#: Reordering lets sums use vector instructions. Infinities and NaN keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


def _for_kernels(**options: Any) -> Callable[[Any], Any]:
    """A decorator for what only other kernels call, which needs no Python wrapper."""
    options |= {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

    def decorate(function: Any) -> Any:
        compiled = njit(pipeline_class=Deferred, **options)(function)
        if not config.DISABLE_JIT:
            # Numba would compile it again for each constant that a caller passes.
            typed = compiled.get_call_template
            compiled.get_call_template = lambda args, keywords: typed(
                tuple(map(types.unliteral, args)), keywords
            )
        return compiled

    return decorate


inner = _for_kernels(_nrt=True)
# The rest allocate nothing, so they skip reference counts, which are slow to compile and to run.
helper = _for_kernels(fastmath=False, _nrt=False)
summing = _for_kernels(fastmath=_REORDER, _nrt=False)
vectorised = _for_kernels(fastmath=_REORDER, forceinline=True, _nrt=False)
# For a few lines around a long function, which would otherwise be optimised again for them.
spliced = _for_kernels(inline="always")
# For short loops with scattered reads, which vector instructions would slow down.
inlined = _for_kernels(fastmath=False, forceinline=True, _nrt=False)

_COMPILE = """
import gc, pickle, pkgutil, sys
gc.disable()
name, signature = pickle.loads(bytes.fromhex(sys.argv[1]))
pkgutil.resolve_name(name).compile(signature)
"""


class _Announcer(event.Listener):
    """Says once, on standard error, that one of our ``kernels`` is being compiled."""

    def __init__(self) -> None:
        self.kernels = set[Any]()
        self.has_spoken = False

    def announce(self, compiled: Any) -> None:
        if compiled in self.kernels and not self.has_spoken:
            self.has_spoken = True
            later = " Later runs skip this." if compiled.stats.cache_path else ""
            print(f"Compiling the sampler.{later}", file=sys.stderr, flush=True)

    def on_start(self, compilation: event.Event) -> None:
        self.announce(compilation.data["dispatcher"])

    def on_end(self, compilation: event.Event) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


@cache
def kernel_sources() -> list[Path]:
    """Every file with code or constants that Numba compiles."""
    samplers = Path(__file__).parents[1]
    models = samplers.parent / "models"
    return [*sorted(samplers.rglob("*_kernels.py")), models / "families.py", models / "nodes.py"]


def _indexes(compiled: Any) -> list[Path]:
    """The files in which Numba lists a kernel's cached versions."""
    if compiled.stats.cache_path is None:
        return []
    stem = Path(compiled.py_func.__code__.co_filename).stem
    version = f"py{sys.version_info[0]}{sys.version_info[1]}"
    return list(
        Path(compiled.stats.cache_path).glob(f"{stem}.{compiled.__name__}-*.{version}*.nbi")
    )


def _cache_on_disk(compiled: Any) -> None:
    """In Numba's usual places, or else in our spare folder, or else nowhere."""
    with suppress(RuntimeError):  # None of its places can be written.
        compiled.enable_caching()
        return
    if folder := spare_folder():
        usual = config.CACHE_DIR
        config.CACHE_DIR = str(folder / "numba")
        with suppress(RuntimeError):
            compiled.enable_caching()
        config.CACHE_DIR = usual


def kernel(function: Any) -> Any:
    """Compile an entry point that releases the GIL, and cache it on disk.

    Numba would keep a cached kernel whose callee in another file has changed, so drop that.
    """
    compiled = njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True)(function)
    if config.DISABLE_JIT:
        return compiled
    _announcer.kernels.add(compiled)
    _cache_on_disk(compiled)
    changed = max(path.stat().st_mtime for path in kernel_sources())
    with suppress(OSError):
        for index in _indexes(compiled):
            if index.stat().st_mtime < changed:
                index.unlink()
    return compiled


def _is_ready(compiled: Any) -> bool:
    """Whether any version of a kernel is in memory or in Numba's disk cache."""
    if getattr(compiled, "signatures", True):
        return True
    changed = Path(compiled.py_func.__code__.co_filename).stat().st_mtime
    return any(index.stat().st_mtime >= changed for index in _indexes(compiled))


@contextmanager
def compiling_meanwhile(compiled: Any, *arguments: Any) -> Iterator[bool]:
    """During the block, another process compiles a kernel into the disk cache, if that is needed.

    Yields whether it does. If it fails, the kernel is compiled on its first call, as usual.
    """
    if _is_ready(compiled) or not compiled.stats.cache_path or available_cores() < 2:
        yield False
        return
    _announcer.announce(compiled)
    job = f"{compiled.__module__}:{compiled.__name__}", tuple(map(typeof, arguments))
    command = [sys.executable, "-P", "-c", _COMPILE, pickle.dumps(job).hex()]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet) as child:
        try:
            yield True
            child.wait()
        finally:
            child.kill()
