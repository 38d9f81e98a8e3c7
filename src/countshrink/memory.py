"""Refuse at once what would not fit in memory."""

from __future__ import annotations

from countshrink.errors import InputError

#: Above this many draws times units, a fit keeps only its hyperparameters' draws.
MOST_UNIT_DRAWS = 50_000_000
#: Above this many draws times effects, the field sampler thins its chains.
MOST_EFFECT_DRAWS = 100_000_000
#: The size of one chunk of draws, in numbers.
CHUNK = 8_000_000


def require(numbers: float, what: str, way_out: str) -> None:
    """Raise unless this many eight-byte numbers fit in the memory that is free."""
    import psutil

    need, free = 8 * numbers, psutil.virtual_memory().available
    if need > 0.8 * free:
        raise InputError(
            f"{what} would take {need / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            f"{way_out}"
        )
