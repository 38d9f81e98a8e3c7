"""A table's rows on their way to being counts."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import option, rows, shown
from countshrink.errors import InputError


@dataclass
class Rows:
    """Parsed rows. ``hidden`` marks counts that are suppressed and have no range."""

    ids: pd.DataFrame
    lower: Array
    upper: Array
    hidden: Mask
    exposure: Array
    covariates: pd.DataFrame
    #: What flags stood beside the row's numbers.
    notes: np.ndarray

    def __getitem__(self, keep: Any) -> Rows:
        parts = (getattr(self, part.name) for part in fields(self))
        return Rows(
            *(
                part.iloc[keep].reset_index(drop=True) if hasattr(part, "iloc") else part[keep]
                for part in parts
            )
        )

    def events_without_exposure(self, name: str, allowed: bool) -> Mask:
        """Which rows have events and an exposure of 0. They are refused unless ``allowed``."""
        impossible = (self.exposure == 0) & (self.lower > 0)
        if impossible.any() and not allowed:
            raise InputError(
                f"There are events, but '{shown(name)}' is 0, in "
                f"{rows(self.ids, impossible, self.lower)}. Correct the exposure, or leave such "
                f"rows out of the fit with {option('skip_zero_exposure')}."
            )
        return impossible
