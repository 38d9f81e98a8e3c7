"""A study's averages, with their Monte Carlo errors."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

import pandas as pd

from countshrink.errors import InputError
from countshrink.study import journal

_CELL = ["m", "scenario", "omega", "metric", "group"]


def _average(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    values = rows.groupby(by)["value"]
    return values.agg(value="mean", mcse="sem", replications="size").reset_index()


class Results:
    """Everything in a study's folder, whether or not the study has finished.

    ``replications`` has a row for each replication, method and measure. ``fits`` has each fit's
    CPU ``seconds``, and ``troubled`` where its sampler or solver reported a fault.

    Parameters
    ----------
    folder
        The study's folder.

    Examples
    --------
    >>> so_far = cs.study.Results("study").summary()  # doctest: +SKIP
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        records = journal.read(self.folder)
        self.replications = pd.DataFrame(
            [
                (*key, *measure.split("/"), value)
                for key, record in records.items()
                for measure, value in record["scores"].items()
            ],
            columns=[*journal.KEY, "metric", "group", "value"],
        )
        self.fits = pd.DataFrame(
            list(records.values()), columns=[*journal.KEY, "seconds", "troubled"]
        )

    def summary(self) -> pd.DataFrame:
        """Each measure's mean ``value`` and its ``mcse``, by setting and method."""
        return _average(self.replications, [*_CELL, "method"])

    def difference(self, a: str, b: str) -> pd.DataFrame:
        """Method ``a`` less method ``b``, paired on the same data, with the error of the pairs."""
        wide = self.replications.pivot(index=[*_CELL, "replication"], columns="method")["value"]
        for name in (a, b):
            if name not in wide:
                raise InputError(f"The study has no method {name!r}. It has {', '.join(wide)}.")
        return _average((wide[a] - wide[b]).dropna().rename("value").reset_index(), _CELL)
