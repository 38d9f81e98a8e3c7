"""All the terms of a model, and what each row takes of them.

A draw holds every term's effects in one vector, in the order of the terms.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.models.terms.base import Placing, Term
from countshrink.models.terms.registry import KINDS

if TYPE_CHECKING:
    from scipy import sparse

#: About this many numbers stay in a core's cache.
_IN_CACHE = 100_000


@dataclass(frozen=True, eq=False)
class Effects:
    """Row ``i`` takes effect number ``codes[i, k]`` of term ``k``, times ``weights[i, k]``."""

    terms: tuple[Term, ...]
    codes: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, rows: Placing, fitted: Placing) -> Effects:
        """The terms of a model of ``fitted``, over the labels of ``rows``."""
        loadings = [one for kind in fitted.kinds for one in KINDS[kind].loadings(rows, fitted)]
        terms, codes, weights = zip(*loadings, strict=True)
        if not fitted.heavy_tails:
            terms = tuple(replace(term, jumps=None) for term in terms)
        return cls(terms, np.column_stack(codes), np.column_stack(weights))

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

    @property
    def design(self) -> sparse.csr_array:
        """The matrix that gives each row's sum of effects."""
        from scipy import sparse

        starts = np.arange(len(self.codes) + 1) * len(self.terms)
        entries = self.weights.flatten(), self.columns.flatten(), starts
        design = sparse.csr_array(entries, (len(self.codes), self.size))
        design.eliminate_zeros()
        return design

    @cached_property
    def _narrow_design(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The places of the effects that these rows take, and the design of those alone."""
        design = self.design
        places = np.flatnonzero(np.bincount(design.indices))
        return places, design[:, places]

    def split(self, values: Any) -> dict[str, Any]:
        """Each term's part of ``values``, under its name in a posterior."""
        return {term.effect_name: values[..., self.spans[term.name]] for term in self.terms}

    def join(self, parts: Mapping[str, Any]) -> np.ndarray:
        """The inverse of :meth:`split`."""
        return np.concatenate([parts[term.effect_name] for term in self.terms], axis=-1)

    def only(self, wanted: Callable[[Term], bool]) -> Effects:
        """The same rows, which only some terms reach."""
        return replace(self, weights=self.weights * [wanted(term) for term in self.terms])

    @property
    def moves_baseline(self) -> bool:
        """Whether all units share some term, such as a trend."""
        return any(term.in_baseline for term in self.terms)

    @property
    def in_baseline(self) -> Effects:
        """The same rows, which only such terms reach."""
        return self.only(lambda term: term.in_baseline)

    @property
    def beyond_baseline(self) -> Effects:
        """The same rows, which only the other terms reach. Those make the smooth relative risk."""
        return self.only(lambda term: not term.in_baseline)

    @property
    def lasting(self) -> Effects:
        """The same, less the terms that change from period to period."""
        return self.only(lambda term: term.lasting and not term.in_baseline)

    @property
    def usual(self) -> Effects:
        """The same, less the terms that pass with their period."""
        return self.only(lambda term: term.usual)

    def _at_draws(self, draws: np.ndarray) -> Array:
        """A few draws at a time, since the product needs them transposed and in the cache."""
        places, design = self._narrow_design
        total = np.empty((len(draws), design.shape[0]))
        size = max(_IN_CACHE // max(*design.shape, 1), 8)
        for start in range(0, len(draws), size):
            some = draws[start : start + size].take(places, axis=1)
            total[start : start + size] = (design @ some.T.astype(float, order="C")).T
        return total

    def at(self, values: Any, centred: bool = False) -> Any:
        """Each row's sum of effects, after any leading axes of ``values``, a tensor or an array.

        If they are ``centred``, each term has its ``centre`` taken away.
        """
        used = np.flatnonzero(self.weights.any(0)).tolist() or [0]
        if isinstance(values, np.ndarray) and values.ndim == 2:
            total = self._at_draws(values)
        else:
            parts = [values.take(self.columns[:, k], axis=-1) * self.weights[:, k] for k in used]
            total = sum(parts[1:], parts[0])
        for k in used if centred else ():
            term = self.terms[k]
            if (centre := term.centre(values[..., self.spans[term.name]])) is not None:
                total = total - centre * self.weights[:, k]
        return total

    def unknown(self, new: Effects) -> list[str]:
        """The units and groups of new rows that have no fitted effect."""
        pairs = zip(self.terms, new.terms, strict=True)
        return list(dict.fromkeys(label for term, other in pairs for label in term.unknown(other)))

    def continued(
        self, new: Effects, theta: Mapping[str, Array], rng: np.random.Generator
    ) -> np.ndarray:
        """Draws of the effects of new rows, given those of the fit's parameters."""
        draws = self.split(theta["effects"])
        parts = [
            term.continued(other, draws[term.effect_name], theta[term.sigma_name], rng)
            for term, other in zip(self.terms, new.terms, strict=True)
        ]
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def watched(self, draws: np.ndarray) -> np.ndarray:
        """Which effects to diagnose, given their draws: the extreme ones, and a spread."""
        some = draws[:: max(len(draws) // 200, 1)]
        chosen = []
        for span in self.spans.values():
            mean = some[:, span].mean(0)
            sd = some[:, span].std(0)
            even = np.linspace(0, len(mean) - 1, 6).astype(int)
            places = np.concatenate([even, [mean.argmin(), mean.argmax()], np.argsort(sd)[-2:]])
            chosen.append(span.start + places[sd[places] > 0])
        return np.unique(np.concatenate(chosen))

    def label(self, place: int) -> str:
        """The name of one effect, such as ``space_effect[Anson]``."""
        term = next(term for term in self.terms if place < self.spans[term.name].stop)
        return f"{term.effect_name}[{term.labels[place - self.spans[term.name].start]}]"
