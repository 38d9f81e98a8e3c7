"""A table on its way to being counts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.messages import WARNINGS
from countshrink.data.spec import DataSpec
from countshrink.errors import kept_warnings
from countshrink.read.numbers import Style

#: In the ``attrs`` of a frame that we have made: the options that held for the table behind it.
SETTLED = "settled_options"


@dataclass(frozen=True)
class Table:
    """A frame, how its numbers are written, and a spec in which every column has a name."""

    frame: pd.DataFrame
    style: Style
    spec: DataSpec

    def __getitem__(self, rows: np.ndarray) -> Table:
        return replace(self, frame=self.frame.iloc[rows])

    def with_column(self, name: Any, values: Any) -> Table:
        """With these values, by position, in a column that may be new."""
        frame = self.frame.copy(deep=False)
        frame[name] = values.array if isinstance(values, pd.Series) else values
        return replace(self, frame=frame)

    def for_user(self) -> pd.DataFrame:
        """The frame, from which a model takes what was warned of and assumed so far."""
        spec = self.spec
        frame = self.frame.copy(deep=False)
        frame.attrs[WARNINGS] = kept_warnings()
        frame.attrs[SETTLED] = {
            "codes": [spec.suppressed, *spec.codes],
            "marks": spec.suppressed_mark,
            "assumed": [[name, getattr(spec, name), why] for name, why in spec.assumed.items()],
        }
        return frame
