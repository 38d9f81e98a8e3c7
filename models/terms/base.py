"""What a kind of term must state. A term is a set of effects ``f ~ Normal(0, sigma^2 R^-)``.

``R`` is its precision at ``sigma = 1``: the identity, or a graph's Laplacian. Independent effects
may also have jumps, which give them a heavy tail.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.models.terms.graph import Graph
from countshrink.models.terms.jumps import Jumps

if TYPE_CHECKING:
    from scipy import sparse


class Cycle(NamedTuple):
    """A ``whole``, such as the year, in ``size`` of a ``part``, such as the week."""

    whole: str
    part: str
    size: int
    #: How many periods it lasts.
    length: float
    #: The part, from 0, in which each of some positions lies.
    phases: Callable[[Array], np.ndarray]


class Screened(NamedTuple):
    """What ``data.screening`` found."""

    #: A unit's number, and the position from which its level is another.
    steps: Sequence[tuple[int, float]] = ()
    #: A period's position, and 1 or -1 for the way in which many of its units went.
    surges: Sequence[tuple[float, float]] = ()


class Placing(Protocol):
    """Where and when a table's rows are. ``data.placing.structure.Structure`` says more."""

    @property
    def kinds(self) -> tuple[str, ...]: ...
    @property
    def units(self) -> pd.Index: ...
    @property
    def unit_of(self) -> np.ndarray: ...
    @property
    def graph(self) -> Graph | None: ...
    @property
    def groups(self) -> pd.DataFrame: ...
    @property
    def time(self) -> str | None: ...
    @property
    def period_labels(self) -> pd.Series: ...
    @property
    def position_of(self) -> Array: ...
    @property
    def cycles(self) -> list[Cycle]: ...
    @property
    def screened(self) -> Screened: ...
    @property
    def heavy_tails(self) -> bool: ...


class Loading(NamedTuple):
    """A term, the effect of it that each row takes, and the weight with which the row takes it."""

    term: Term
    codes: np.ndarray
    weights: Array

    @classmethod
    def of(cls, term: Term, codes: np.ndarray) -> Loading:
        """Each row takes its effect whole, or none if its code is -1."""
        return cls(term, np.maximum(codes, 0), (codes >= 0).astype(float))


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """An independent effect for each of ``labels``."""

    #: What a saved fit calls the kind.
    kind: ClassVar[str]
    #: Whether all units share it, so that it moves the baseline and not the relative risks.
    in_baseline: ClassVar[bool] = False
    #: Whether a unit has the same effect in every period.
    lasting: ClassVar[bool] = True
    #: Whether it is part of a unit's usual level, which alerts are measured against.
    usual: ClassVar[bool] = True
    #: Roughly how well the data fix an effect, if far better than its prior. Only NUTS heeds it.
    known_to: ClassVar[float | None] = None

    name: str
    #: The posterior's dimension for its labels.
    dimension: str
    labels: np.ndarray
    _: KW_ONLY
    #: Its line in a model's summary, if it has one.
    summary: str = ""
    #: With whom a unit shares the effect, as in "its neighbours".
    shared_with: str = ""
    jumps: Jumps | None = None
    #: Its ``sigma`` is exponential with this rate. At 3 it can vanish, and passes 1 once in twenty.
    sigma_rate: float = 3.0

    @classmethod
    @abstractmethod
    def loadings(cls, rows: Placing, fitted: Placing) -> Iterator[Loading]:
        """The terms of this kind that a model of ``fitted`` has, over the labels of ``rows``.

        The two differ only for new rows, to score or to forecast.
        """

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

    # The prior

    @property
    def precision(self) -> sparse.sparray:
        """``R``."""
        from scipy import sparse

        return sparse.eye_array(len(self), format="csr")

    @property
    def zero_sums(self) -> np.ndarray:
        """For each effect, a number for the set with which it sums to zero, or -1."""
        return np.full(len(self), -1)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Normal parts from the prior with ``sigma = 1``, shaped (draw, label)."""
        return rng.standard_normal((count, len(self)))

    def draw_given(self, sigma: Array, rng: np.random.Generator) -> Array:
        """Effects from the prior for each of ``sigma``, with any jumps."""
        effects = sigma[:, None] * self.draw(rng, len(sigma))
        return effects + self.jumps.draw(rng, len(sigma)) if self.jumps else effects

    def add_to_pymc(self) -> Any:
        """Add its ``sigma`` and its effects to the current PyMC model, and return the effects."""
        import pymc as pm

        pm.modelcontext(None).add_coord(self.dimension, self.labels.tolist())
        return self._pymc_effects(pm.Exponential(self.sigma_name, np.float64(self.sigma_rate)))

    def _pymc_effects(self, sigma: Any) -> Any:
        from countshrink.models.terms.normals_pymc import independent_normal, normal_with_jumps

        if self.jumps:
            return normal_with_jumps(self.effect_name, sigma, self.jumps, self.dimension)
        return independent_normal(self.effect_name, sigma, self.dimension, self.known_to)

    # Results

    @property
    def keys(self) -> np.ndarray:
        """What an effect is known again by, in new rows."""
        return self.labels

    def deviations(self, effects: Array, sigma: Array) -> Array:
        """From draws, each effect's prior deviation, with its jump if that is likelier than not."""
        variance = np.full(len(self), np.median(sigma) ** 2)
        if self.jumps:
            size = self.jumps.mean**2 + self.jumps.sd**2
            variance += size * (self.jumps.chance_given(effects, sigma).mean(0) > 0.5)
        return np.sqrt(variance)

    def centre(self, effects: Any) -> Any:
        """What results take away from each of these effects, after their leading axes, or None."""
        return None

    def unknown(self, new: Self) -> np.ndarray:
        """The labels of new rows of which the fit knows nothing."""
        return new.labels[~pd.Index(new.labels).isin(self.labels)]

    def continued(self, new: Self, draws: Array, sigma: Array, rng: np.random.Generator) -> Array:
        """Draws of the effects of new rows: the fitted ones, or else new ones from the prior."""
        places = pd.Index(self.keys).get_indexer(new.keys)
        unknown = places < 0
        effects = draws[:, places]
        effects[:, unknown] = sigma[:, None] * rng.standard_normal((len(sigma), unknown.sum()))
        if self.jumps:
            effects[:, unknown] += self.jumps.draw(rng, len(sigma), unknown.sum())
        return effects


@dataclass(frozen=True, eq=False)
class IntrinsicTerm(Term):
    """Effects that are alike along the links of a graph. Each of its pieces sums to zero."""

    graph: Graph

    @property
    def precision(self) -> sparse.sparray:
        return self.graph.precision

    @property
    def zero_sums(self) -> np.ndarray:
        return self.graph.pieces

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.graph.draw(rng, count)

    def _pymc_effects(self, sigma: Any) -> Any:
        from countshrink.models.terms.normals_pymc import intrinsic_normal

        return intrinsic_normal(self.effect_name, sigma, self.graph, self.dimension)
