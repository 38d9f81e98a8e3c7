"""Stop at once on Ctrl-C, whatever the main thread is doing.

Python runs a signal's handler only between bytecodes, so a compilation or a long call into a
library would delay it, and Numba's callbacks can swallow a KeyboardInterrupt. A thread that waits
on the signal's wake-up socket has neither fault.
"""

from __future__ import annotations

import os
import signal
import socket
import sys
import threading
from contextlib import suppress

from countshrink.io.files import abandon_writes


def _stopping_signals() -> list[signal.Signals]:
    """Under nohup, a hang-up is already ignored, and stays so."""
    return [
        number
        for number in signal.Signals
        if number.name in ("SIGINT", "SIGTERM")
        or (number.name == "SIGHUP" and signal.getsignal(number) != signal.SIG_IGN)
    ]


def install() -> None:
    """End the process on SIGINT, SIGTERM or SIGHUP, leaving no unfinished file and no worker."""
    if threading.current_thread() is not threading.main_thread():
        return
    # A helper of the worker processes cleans up after a sudden end, and need not say that it has.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    for number in _stopping_signals():
        signal.signal(number, lambda *_: None)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_restore)
    threading.Thread(target=_watch, args=(reader, writer), daemon=True).start()


def _restore() -> None:
    """A forked worker's signals are its own."""
    signal.set_wakeup_fd(-1)
    for number in _stopping_signals():
        signal.signal(number, signal.SIG_DFL)


def _watch(reader: socket.socket, writer: socket.socket) -> None:
    with reader, writer:
        while (number := reader.recv(1)[0]) not in _stopping_signals():
            pass
        try:
            abandon_writes()
            # openpyxl spools each sheet to a file, and counts on atexit to remove it.
            spooler = sys.modules.get("openpyxl.worksheet._writer")
            for name in list(getattr(spooler, "ALL_TEMP_FILES", ())):
                with suppress(OSError):
                    os.remove(name)
            with suppress(OSError):
                # A progress bar hides the cursor.
                os.write(2, b"\x1b[?25h\nInterrupted.\n" if os.isatty(2) else b"Interrupted.\n")
            if "multiprocessing.process" in sys.modules:
                for child in sys.modules["multiprocessing.process"].active_children():
                    child.terminate()
        finally:
            os._exit(128 + number)
