"""What the two samplers that run through PyMC share."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from countshrink.common.threads import available_cores


def default_cores(cores: int | None, chains: int) -> int:
    """One core a chain, as far as they go. PyMC would take half, guessing at hyperthreads."""
    return min(chains, available_cores()) if cores is None else cores


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """Silence PyMC's running commentary, since a fit gives its own verdict."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    except ValueError as error:
        # This is what PyMC makes of Ctrl-C during tuning.
        if "Not enough samples to build a trace" in str(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        logger.setLevel(level)


def require_every_draw(posterior: Any, chains: int, draws: int) -> None:
    """PyMC swallows Ctrl-C and returns what it has, which must not pass for a finished fit."""
    if (posterior.sizes["chain"], posterior.sizes["draw"]) != (chains, draws):
        raise KeyboardInterrupt
