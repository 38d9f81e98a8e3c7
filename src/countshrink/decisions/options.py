"""The options that the table, the lists, the plots and the report share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypedDict

import numpy as np

from countshrink.arguments import keywords_for, require_between
from countshrink.errors import InputError

_HDI_TRIALS = 61


class TableKeywords(TypedDict, total=False):
    """:class:`TableOptions` as keywords, for functions that pass them on."""

    ci_prob: float
    interval: str
    threshold: float
    per: float
    fdr: float | None
    direction: str
    min_prob: float
    min_count: float
    method: str


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """The options of :meth:`countshrink.Fit.table`."""

    ci_prob: float = 0.95
    interval: str = "eti"
    threshold: float = 1.0
    per: float = 1
    fdr: float | None = None
    direction: str = "high"
    min_prob: float = 0.5
    min_count: float = 0
    method: str = "calibrated"

    def __post_init__(self) -> None:
        require_between("ci_prob", self.ci_prob, 0, 1)
        require_between("threshold", self.threshold, 0, np.inf)
        require_between("per", self.per, 0, np.inf)
        if self.fdr is not None:
            require_between("fdr", self.fdr, 0, 1)
        if not 0 <= self.min_prob <= 1:
            raise InputError(f"min_prob must be from 0 to 1. Got {self.min_prob!r}.")
        if not self.min_count >= 0:
            raise InputError(f"min_count must be 0 or more. Got {self.min_count!r}.")
        if self.interval not in ("eti", "hdi", "exact"):
            raise InputError(f"interval is 'eti', 'hdi' or 'exact', not {self.interval!r}.")
        if self.method not in ("calibrated", "posterior", "exact"):
            raise InputError(
                f"method is 'calibrated', 'posterior' or 'exact', not {self.method!r}."
            )
        if self.direction not in ("high", "low"):
            raise InputError(f"direction is 'high' or 'low', not {self.direction!r}.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> TableOptions:
        """The options among a method's ``locals()``."""
        return cls(**keywords_for(cls, arguments))

    @classmethod
    def given_to(cls, function: str, keywords: Mapping[str, Any], **defaults: Any) -> TableOptions:
        """The options in a function's spare keywords, which must all be options."""
        names = [option.name for option in fields(cls)]
        if unknown := set(keywords) - set(names):
            raise TypeError(
                f"{function}() got an unexpected keyword argument {min(unknown)!r}. "
                f"The table's options are {', '.join(names)}."
            )
        return cls(**{**defaults, **keywords})

    @property
    def probs(self) -> tuple[float, ...]:
        """The median's probability, then those of each trial interval's two ends."""
        spare = 1 - self.ci_prob
        lower = np.array([spare / 2])
        if self.interval == "hdi":
            lower = spare * np.linspace(0, 1, _HDI_TRIALS).clip(1e-4, 1 - 1e-3)
        return (0.5, *lower, *(lower + self.ci_prob))
