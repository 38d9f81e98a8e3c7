"""The ``countshrink`` command.

Each subcommand is a module with ``HELP``, ``EXAMPLES``, ``add_arguments(parser)`` and
``run(args)``, listed in ``COMMANDS``. These modules import nothing heavy until they run, so that
``--help`` is instant.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from countshrink._version import __version__
from countshrink.cli import console, interrupt, options
from countshrink.common import caches
from countshrink.errors import InputError

COMMANDS = [
    "fit",
    "score",
    "demo",
    "study",
]

_EXAMPLES = """\
  countshrink demo
  countshrink fit deaths.csv --count deaths --exposure population --id county --out rates.csv
  countshrink fit --help
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.register("action", None, options.Once)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    plain = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="countshrink",
        description="Estimate many rates from counts: shrink the noise, keep the hotspots.",
        epilog="examples:\n" + _EXAMPLES,
        formatter_class=plain,
    )
    parser.add_argument("--version", action="version", version=f"countshrink {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"countshrink.cli.{name}")
        command = commands.add_parser(
            name,
            help=module.HELP,
            description=module.__doc__,
            epilog="examples:\n" + module.EXAMPLES,
            formatter_class=plain,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Without ``argv`` it owns the process."""
    parser = _parser()
    owns_process = argv is None
    if argv is None:
        interrupt.install()
        # Imports make a million lasting objects, and scanning them again and again takes a second.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        # Arrow's own allocator would keep the reader's memory from the fit.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        argv = sys.argv[1:]
    try:
        args = parser.parse_args(argv or ["--help"])
    except SystemExit as stop:
        return int(stop.code or 0)
    if owns_process:
        caches.redirect_libraries()
    try:
        with console.plain_warnings():
            args.run(args)
    except (InputError, ModuleNotFoundError) as error:
        console.say(f"error: {console.for_command(error)}")
        return 2
    except BrokenPipeError:
        # Python would complain again, when it flushes standard output at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, MemoryError) as error:
        console.say(f"error: {str(error) or 'Out of memory.'}")
        return 1
    except KeyboardInterrupt:
        console.say("Interrupted.")
        return 130
    return 0
