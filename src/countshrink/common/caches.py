"""Somewhere to keep compiled code when the installation and the home folder are read-only."""

from __future__ import annotations

import os
import stat
import sys
import tempfile
from functools import cache
from pathlib import Path


def _private_temporary_folder() -> Path | None:
    """A cache holds code that will be run, so it must be this user's and closed to others."""
    user = os.getuid() if hasattr(os, "getuid") else 0  # On Windows each user has their own.
    try:
        folder = Path(tempfile.gettempdir(), f"countshrink-cache-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = os.name == "nt" or (found.st_uid == user and found.st_mode == stat.S_IFDIR | 0o700)
    return folder if private else None


@cache
def spare_folder() -> Path | None:
    """The folder to fall back on, if there is one. The first call tells the user."""
    folder = _private_temporary_folder()
    outcome = f"is kept in {folder}" if folder else "is not kept, and every run compiles again"
    print(
        f"The usual caches cannot be written, so compiled code {outcome}. "
        "To choose a folder, set XDG_CACHE_HOME.",
        file=sys.stderr,
        flush=True,
    )
    return folder


def _is_writable(folder: str) -> bool:
    """Whether a folder can be written, or made."""
    path = Path(folder).absolute()
    nearest = next(p for p in (path, *path.parents) if os.path.exists(p))
    return nearest.is_dir() and os.access(nearest, os.W_OK)


def redirect_libraries() -> None:
    """With a read-only home, move the libraries' caches. Call it before they are imported."""
    if _is_writable(os.path.expanduser("~")):
        return
    chosen = (os.environ.get(name) for name in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"))
    folder = next((f for f in chosen if f and _is_writable(f)), None) or spare_folder()
    if folder is None:
        return
    os.environ["XDG_CACHE_HOME"] = str(folder)
    os.environ.setdefault("MPLCONFIGDIR", str(Path(folder, "matplotlib")))
    os.environ.setdefault("ARVIZ_DATA", str(Path(folder, "arviz_data")))  # It is made on import.
    if "compiledir" not in (flags := os.environ.get("PYTENSOR_FLAGS", "")):
        own = f"base_compiledir={Path(folder, 'pytensor')}"
        os.environ["PYTENSOR_FLAGS"] = f"{flags},{own}" if flags else own
