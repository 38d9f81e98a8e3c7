"""The effects of a map: neighbours are alike, and each connected piece has its own level."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import counted
from countshrink.models.terms.base import IntrinsicTerm, Loading, Placing, Term
from countshrink.models.terms.graph import Graph
from countshrink.models.terms.group import free_name


class Space(IntrinsicTerm):
    """An intrinsic conditional autoregression on the units' neighbours."""

    kind = "space"

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if (graph := fitted.graph) is None:
            return
        term = cls(
            cls.kind,
            "area",
            rows.units.to_numpy(),
            graph,
            summary=_described(graph, own_levels=Piece.kind in fitted.kinds),
            shared_with="its neighbours",
        )
        yield Loading.of(term, rows.unit_of)


@dataclass(frozen=True, eq=False)
class Piece(Term):
    """A level for each connected piece of a map that has several. An island has none."""

    kind = "piece"

    #: Each piece's share of the units.
    shares: Array

    @classmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        if (graph := fitted.graph) is None:
            return
        piece_of = pd.factorize(np.where(graph.islands, np.nan, graph.pieces))[0]
        if piece_of.max() < 1:
            return
        linked = piece_of >= 0
        _, first, sizes = np.unique(piece_of[linked], return_index=True, return_counts=True)
        name = free_name(cls.kind, "map", fitted)
        term = cls(name, "map_piece", fitted.units[linked][first].to_numpy(), sizes / sizes.sum())
        # A unit that the map lacks is in no piece.
        by_unit = np.append(piece_of, -1)[fitted.units.get_indexer(rows.units)]
        yield Loading.of(term, by_unit[rows.unit_of])

    def centre(self, effects: Any) -> Any:
        """The mean over the units, which the data cannot tell from the intercept."""
        return (effects @ self.shares.astype(effects.dtype))[..., None]


def _described(graph: Graph, own_levels: bool) -> str:
    islands = int(graph.islands.sum())
    pieces = len(graph.piece_sizes) - islands
    text = (
        f"Space: {counted(graph.size, 'unit')} with {counted(len(graph.links), 'link')}, "
        f"in {counted(pieces, 'connected piece')}"
    )
    if own_levels and pieces > 1:
        text += ", each with its own level"
    if islands:
        text += f", and {counted(islands, 'island')} with no smooth term"
    return f"{text}."
