"""Effects of space, groups and time: ``sum_k Z_k f_k``, with ``f_k ~ Normal(0, sigma_k^2 R_k^-)``.

A draw holds every term's effects in one vector, in the order of the terms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from countshrink.models.graph import Graph

#: The terms that are not groups. ``trend`` is shared by all units, and is part of the baseline.
SPACE, PIECE, TREND, LEVEL, SLOPE = "space", "piece", "trend", "level", "slope"
#: Each ``sigma`` is exponential with this rate: it can vanish, and passes 1 once in twenty.
SIGMA_RATE = 3.0


@dataclass(frozen=True, eq=False)
class Term:
    """An effect for each of ``labels``. Without a ``graph`` they are independent."""

    name: str
    dimension: str
    labels: np.ndarray
    graph: Graph | None = None
    #: Each label's share of the units, where results give effects less their mean over units.
    shares: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def sigma_name(self) -> str:
        """What a posterior calls the term's standard deviation."""
        return f"{self.name}_sigma"

    @property
    def effect_name(self) -> str:
        """What a posterior calls the term's effects."""
        return f"{self.name}_effect"

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Effects from the prior with ``sigma = 1``, shaped (draw, label)."""
        if self.graph is None:
            return rng.standard_normal((count, len(self)))
        return self.graph.draw(rng, count)


@dataclass(frozen=True, eq=False)
class Effects:
    """Row ``i`` takes effect number ``codes[i, k]`` of term ``k``, times ``weights[i, k]``."""

    terms: tuple[Term, ...]
    codes: np.ndarray
    weights: np.ndarray

    def __getitem__(self, rows: Any) -> Effects:
        return replace(self, codes=self.codes[rows], weights=self.weights[rows])

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each term lies in the vector of all effects."""
        ends = np.cumsum([len(term) for term in self.terms]).tolist()
        return {t.name: slice(end - len(t), end) for t, end in zip(self.terms, ends, strict=True)}

    @property
    def size(self) -> int:
        """The length of the vector of all effects."""
        return sum(map(len, self.terms))

    @cached_property
    def columns(self) -> np.ndarray:
        """``codes``, as places in the vector of all effects."""
        return self.codes + [span.start for span in self.spans.values()]

    def split(self, values: Any) -> dict[str, Any]:
        """Each term's part of ``values``, under its name in a posterior."""
        return {term.effect_name: values[..., self.spans[term.name]] for term in self.terms}

    def join(self, parts: Mapping[str, Any]) -> np.ndarray:
        """The inverse of :meth:`split`."""
        return np.concatenate([parts[term.effect_name] for term in self.terms], axis=-1)

    def only(self, *names: str) -> Effects:
        """The same rows, which no other term reaches."""
        return replace(self, weights=self.weights * [term.name in names for term in self.terms])

    def without(self, *names: str) -> Effects:
        """The same rows, which these terms do not reach."""
        return self.only(*(set(self.spans) - set(names)))

    def at(self, values: Any, centred: bool = False) -> Any:
        """Each row's sum of effects, after any leading axes of ``values``, a tensor or an array.

        If they are ``centred``, a term with shares has its mean over the units taken away.
        """
        used = np.flatnonzero(self.weights.any(0)).tolist() or [0]
        parts = []
        for k in used:
            term, own = self.terms[k], values.take(self.columns[:, k], axis=-1)
            if centred and term.shares is not None:
                own = own - (values[..., self.spans[term.name]] @ term.shares)[..., None]
            parts.append(own * self.weights[:, k])
        return sum(parts[1:], parts[0])

    def watched(self, draws: np.ndarray) -> np.ndarray:
        """Which effects to diagnose, given their draws: the extreme ones, and a spread."""
        some, chosen = draws[:: max(len(draws) // 200, 1)], []
        for span in self.spans.values():
            mean, sd = some[:, span].mean(0), some[:, span].std(0)
            even = np.linspace(0, len(mean) - 1, 6).astype(int)
            places = np.concatenate([even, [mean.argmin(), mean.argmax()], np.argsort(sd)[-2:]])
            chosen.append(span.start + places[sd[places] > 0])
        return np.unique(np.concatenate(chosen))

    def label(self, place: int) -> str:
        """The name of one effect, such as ``space_effect[Anson]``."""
        term = next(term for term in self.terms if place < self.spans[term.name].stop)
        return f"{term.effect_name}[{term.labels[place - self.spans[term.name].start]}]"
