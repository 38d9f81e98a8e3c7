"""What reading and writing both ask of a table. The command's start needs no pandas for it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def geometry_name(table: pd.DataFrame) -> Any:
    """The name of a table's geometry column, or None."""
    return next((name for name, kind in table.dtypes.items() if kind.name == "geometry"), None)
