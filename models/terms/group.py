"""``(1 | region)``: an effect that the rows of a group share."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from countshrink.common.messages import shown
from countshrink.models.terms.base import Loading, Placing, Term
from countshrink.models.terms.jumps import Jumps

#: The names of other terms, which a group's column may have too.
_RESERVED = ("space", "trend", "level", "slope")


def group_names(columns: Iterable[str]) -> list[str]:
    """For each column, a name that a posterior can hold and that no other term has."""
    names: list[str] = []
    for column in columns:
        name = re.sub(r"\W+", "_", column).strip("_") or "group"
        while name in (*_RESERVED, *names):
            name += "_group"
        names.append(name)
    return names


def free_name(kind: str, owner: str, fitted: Placing) -> str:
    """A term's name, where it is the term that gives way to a group: as in ``piece_of_map``."""
    return f"{kind}_of_{owner}" if kind in group_names(fitted.groups.columns) else kind


class Group(Term):
    """One term for each grouping column. A row with no group takes none of it."""

    kind = "group"

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        for column, name in zip(rows.groups, group_names(rows.groups.columns), strict=True):
            codes, labels = pd.factorize(rows.groups[column].replace("", None), sort=True)
            term = cls(
                name,
                f"{name}_level",
                np.asarray(labels, dtype=object),
                summary=f"Group: {column}, with {len(labels):,} levels.",
                shared_with=f"the others of its {shown(column)}",
                jumps=Jumps.rare(codes, len(labels)),
            )
            yield Loading.of(term, codes)
