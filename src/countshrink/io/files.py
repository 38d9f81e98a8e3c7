"""Write a file whole or not at all, and never over an input."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from countshrink.errors import InputError
from countshrink.io.maps import files_of

PathLike = str | os.PathLike[str]


_unfinished: set[str] = set()


_lock = threading.Lock()


def is_stream(path: Path) -> bool:
    """Whether a path is a device or a pipe, which is written to and not replaced."""
    return os.path.exists(path) and (path.is_char_device() or path.is_fifo())


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def check_writable(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Refuse a path that cannot be written, or that is one of ``inputs``."""
    target = Path(path).expanduser()
    try:
        if is_stream(target):
            return
        for source in (Path(source).expanduser() for source in inputs if source):
            written, kept = ([*files_of(one), *files_of(one.resolve())] for one in (target, source))
            if any(_same(a, b) for a in set(written) for b in set(kept)):
                raise InputError(f"Writing {path} would overwrite {source}. Choose another name.")
        if target.is_dir() or str(path).endswith(("/", os.sep)):
            raise InputError(f"Cannot write {path}: it is a folder. Name a file in it.")
        if not target.resolve().parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        with tempfile.TemporaryFile(dir=target.resolve().parent):
            pass
    except OSError as error:
        kind = OSError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
        raise kind(f"Cannot write {path}: {error.strerror}.") from None


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``path`` if the block finishes.

    It has the same name, in a hidden folder of its own. Files written beside it, such as the
    parts of a shapefile, move with it, and any other parts of the old one are removed.
    """
    target = Path(path).expanduser()
    if is_stream(target):
        yield target
        return
    check_writable(target)
    target = target.resolve()
    folder = str(target.with_name(f".countshrink-{secrets.token_hex(6)}"))
    try:
        with _lock:
            # On Windows, a private folder would hand its own permissions on to the file.
            os.mkdir(folder, 0o777 if os.name == "nt" else 0o700)
            _unfinished.add(folder)
        yield Path(folder, target.name)
        with _lock:
            new = list(Path(folder).iterdir())
            for old in files_of(target):
                if not Path(folder, old.name).exists() and old != target:
                    old.unlink(missing_ok=True)
            for written in new:
                final = target.with_name(written.name)
                if final.exists():
                    shutil.copymode(final, written)
                os.replace(written, final)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _unfinished.discard(folder)


def abandon_writes() -> None:
    """Remove every unfinished file and block any more, for a process that is about to end."""
    _lock.acquire()
    for folder in list(_unfinished):
        for _ in range(3):  # another thread may still be creating files in it
            shutil.rmtree(folder, ignore_errors=True)
