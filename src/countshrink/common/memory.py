"""Refuse at once what would not fit in memory."""

from __future__ import annotations

from countshrink.errors import InputError

#: Above this many draws times units, a fit keeps only its hyperparameters' draws.
MOST_UNIT_DRAWS = 50_000_000
#: Above this many draws times effects, the field sampler thins its chains.
MOST_EFFECT_DRAWS = 100_000_000
#: The size of one chunk of draws, in numbers.
CHUNK = 4_000_000


def in_words(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size, 0) / 1e6:.0f} MB"


def require(numbers: float, what: str, way_out: str) -> None:
    """Raise unless this many eight-byte numbers fit in the memory that is free."""
    import psutil

    need = 8 * numbers
    free = psutil.virtual_memory().available
    if need > 0.8 * free:
        raise InputError(
            f"{what} would take {in_words(need)} of memory, and {in_words(free)} is free. {way_out}"
        )
